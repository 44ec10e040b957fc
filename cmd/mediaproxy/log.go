package main

import (
	"log/slog"
	"os"

	"mediaproxy/control"
)

type logFlags struct{}

func (*logFlags) logger() *slog.Logger { return slog.New(slog.NewTextHandler(os.Stderr, nil)) }

// recordCalls logs each call that ends.
func recordCalls(control.API, *slog.Logger) (stop func()) { return func() {} }

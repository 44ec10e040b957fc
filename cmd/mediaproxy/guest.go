package main

import (
	"context"
	"os"

	"mediaproxy/internal/demo"
)

// demoGuestCmd is demo.GuestCommand.
type demoGuestCmd struct{}

// Run plays the handsets of a demo whose other half runs the proxy.
func (*demoGuestCmd) Run(ctx context.Context) error { return demo.RunGuest(ctx, os.Stdout) }

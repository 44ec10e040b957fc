package main

import (
	"context"
	"os"

	"mediaproxy/internal/demo"
)

type demoCmd struct {
	Speech string `placeholder:"FILE" help:"Play a WAV file, or the longest RTP stream of a pcap or pcapng file: at most 64 MiB and 30 seconds."`
}

// Run starts a proxy from this same binary, and makes calls through it.
func (d *demoCmd) Run(ctx context.Context) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	return demo.Run(ctx, demo.Options{Program: program, Speech: d.Speech, Out: os.Stdout})
}

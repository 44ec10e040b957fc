package main

import (
	"context"
	"os"

	"mediaproxy/internal/demo"
)

type demoCmd struct {
	Speech string `placeholder:"FILE.pcap" help:"Play the longest RTP stream of a pcap or pcapng file of up to 64 MiB, for at most 30 seconds."`
}

// Run starts a proxy from this same binary, and makes calls through it.
func (d *demoCmd) Run(ctx context.Context) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	return demo.Run(ctx, demo.Options{Program: program, Speech: d.Speech, Out: os.Stdout})
}

package main

import (
	"context"
	"os"
	"time"

	"mediaproxy/bench"
)

type benchCmd struct {
	Rows     string        `placeholder:"REGEXP" help:"Measure only the rows whose names match, such as fanout, kernel or sip, and rtpengine or SIPp beside them."`
	Rounds   int           `default:"3" help:"How often each row is measured."`
	Duration time.Duration `default:"2s" help:"How long each row is measured in each round."`
}

// Run measures this same binary.
func (b *benchCmd) Run(ctx context.Context) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	return bench.Run(ctx, bench.Options{
		Program: program, Rows: b.Rows, Rounds: b.Rounds, Duration: b.Duration, Out: os.Stdout, Progress: os.Stderr,
	})
}

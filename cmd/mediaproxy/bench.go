package main

import (
	"context"
	"net/netip"
	"os"
	"time"

	"mediaproxy/bench"
)

type benchCmd struct {
	Full     bool          `help:"Measure every row but churn, up to a million legs: twelve minutes instead of two."`
	Rows     string        `placeholder:"REGEXP" help:"Measure the rows whose names match, such as fanout or /tc, and those that they are compared with."`
	Rounds   int           `placeholder:"N" help:"How often each row is measured. Default: 3, and 2 in the quick run."`
	Duration time.Duration `default:"500ms" help:"How long a row is measured in each round."`
	Churn    time.Duration `placeholder:"TIME" help:"Watch memory while calls come and go for this long, such as 30m. Alone, unless --full or --rows asks for more."`
	Spurts   string        `placeholder:"FILE" help:"Lengths of talk spurts: lines of seconds and cumulative probability. Default: exponential, mean 4.69 s."`
	Format   string        `default:"table" enum:"table,json,benchstat" help:"What to print: table, json or benchstat."`
	Out      string        `placeholder:"DIR" help:"Also write all three formats and SVG plots into this folder."`

	Target string     `placeholder:"URL" help:"Load the proxy that has this control API, until it loses packets. Never one in service."`
	Token  string     `placeholder:"TEXT" env:"MEDIAPROXY_TOKEN" help:"Bearer token of the target."`
	Local  netip.Addr `placeholder:"IP" help:"This host's media address. Default: the one that reaches the target's API."`
}

// Run measures this same binary, or the target.
func (b *benchCmd) Run(ctx context.Context) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	return bench.Run(ctx, bench.Options{
		Program: program, Full: b.Full, Rows: b.Rows, Rounds: b.Rounds, Duration: b.Duration, Churn: b.Churn, Spurts: b.Spurts,
		Target: b.Target, Token: b.Token, Local: b.Local,
		Format: b.Format, Dir: b.Out, Out: os.Stdout, Progress: os.Stderr,
	})
}

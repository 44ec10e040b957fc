// Command mediaproxy is a media anchor for mission-critical push-to-talk.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kong"

	"mediaproxy/internal/operator"
	"mediaproxy/internal/terminal"
)

type cli struct {
	Serve serveCmd `cmd:"" help:"Run the proxy."`

	Operator operatorCommands `embed:""`
	Kernel   kernelCommands   `embed:""`

	Lab   labCmd   `cmd:"" help:"Set up a lab for SIP clients: its configuration and its access tokens."`
	PTT   pttCmd   `cmd:"" name:"ptt" help:"Be an MCPTT client: call or answer, talk from a file, and record what is heard."`
	Demo  demoCmd  `cmd:"" help:"Make calls through a proxy with simulated handsets, and check what they hear."`
	Bench benchCmd `cmd:"" help:"Measure speed and scale, beside rtpengine. Most rows need root and Linux."`

	Version    versionCmd    `cmd:"" help:"Print the version."`
	Completion completionCmd `cmd:"" help:"Print the script that completes commands in a shell."`

	Complete  completeCmd  `cmd:"" hidden:""`
	DemoGuest demoGuestCmd `cmd:"" hidden:""`
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:])
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "mediaproxy:", terminal.Lines(err.Error()))
		os.Exit(int(operator.CodeOf(err)))
	}
}

func run(ctx context.Context, args []string) error {
	if len(args) == 0 {
		args = []string{"--help"}
	}
	if args[0] == "--version" {
		args[0] = "version"
	}
	_, parsed, err := parse(args)
	if err != nil {
		return usageError(err)
	}
	if parsed.Command() == "serve" {
		// A service manager's reload must not end a proxy that has nothing to reload.
		signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP)
	}
	parsed.BindTo(ctx, (*context.Context)(nil))
	return parsed.Run()
}

func usageError(err error) error { return &operator.Failure{Code: operator.Usage, Err: err} }

func parse(args []string) (*cli, *kong.Context, error) {
	commands := new(cli)
	parser, err := kong.New(commands,
		kong.Name("mediaproxy"),
		kong.Description("A media anchor for mission-critical push-to-talk (3GPP MCPTT)."),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
		kong.PostBuild(nameEnvironment),
	)
	if err != nil {
		return nil, nil, err
	}
	parsed, err := parser.Parse(args)
	return commands, parsed, err
}

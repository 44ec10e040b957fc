package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"mediaproxy/control"
	"mediaproxy/internal/completion"
	"mediaproxy/internal/terminal"
)

// completionLimit is how long a key press may wait for the proxy.
const completionLimit = 3 * time.Second

type completionCmd struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`
}

func (c *completionCmd) Run() error {
	script, err := completion.Script(c.Shell)
	if err == nil {
		_, err = os.Stdout.Write(script)
	}
	return err
}

// completeCmd is what those scripts run.
type completeCmd struct {
	Words  []string    `arg:"" optional:"" sep:"none"`
	Remote remoteFlags `embed:""` // for their environment variables
}

func (c *completeCmd) Run(ctx context.Context, parsed *kong.Context) error {
	result := completion.Complete(parsed.Model.Node, c.Words, func(_, prefix string, flags map[string]string) []string {
		return c.calls(ctx, prefix, flags)
	})
	kind := "words"
	if result.Files {
		kind = "files"
	}
	_, err := fmt.Println(strings.Join(append([]string{kind}, result.Words...), "\n"))
	return err
}

// calls is empty whenever the proxy cannot be asked: a key press is no place for errors.
func (c *completeCmd) calls(ctx context.Context, prefix string, flags map[string]string) (names []string) {
	r := c.Remote
	for name, field := range map[string]*string{
		"http": &r.HTTP, "token": &r.Token, "config": &r.Config, "ca": &r.CA, "client-cert": &r.ClientCert, "client-key": &r.ClientKey,
	} {
		*field = cmp.Or(flags[name], *field)
	}
	proxy, err := r.find()
	if err != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, completionLimit)
	defer cancel()
	list, _ := proxy.Calls(ctx, control.Page{Match: prefix})
	for _, call := range list.Calls {
		if name := string(call.ID); terminal.Text(name) == name {
			names = append(names, name)
		}
	}
	return names
}

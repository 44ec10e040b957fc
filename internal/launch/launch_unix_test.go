//go:build unix

package launch_test

import (
	"context"
	"errors"
	"os/exec"
	"strings"
	"testing"

	"mediaproxy/internal/hosts"
	"mediaproxy/internal/launch"
)

func never(context.Context) error { return errors.New("not ready") }

func TestAChildThatEndsIsQuoted(t *testing.T) {
	cmd := exec.Command("sh", "-c", "seq 10000; echo port in use >&2")
	_, err := launch.Until(t.Context(), new(hosts.Host), cmd, nil, never)
	if !errors.Is(err, launch.ErrExited) || !strings.HasSuffix(err.Error(), "10000\nport in use") || len(err.Error()) > 3000 {
		t.Errorf("got %v", err)
	}
}

func TestGivingUpEndsTheChild(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	cmd := exec.Command("sleep", "60")
	if _, err := launch.Until(ctx, new(hosts.Host), cmd, nil, never); !errors.Is(err, context.Canceled) || cmd.ProcessState == nil {
		t.Errorf("got %v, with the child in state %v", err, cmd.ProcessState)
	}
}

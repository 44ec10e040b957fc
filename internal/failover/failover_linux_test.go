package failover

import (
	"context"
	"errors"
	"os/exec"
	"testing"
	"time"

	"mediaproxy/internal/hosts"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/launch"
	"mediaproxy/internal/launch/launchtest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if errors.Is(err, hosts.ErrUnavailable) || errors.Is(err, exec.ErrNotFound) {
		hoststest.Missing(t, err.Error())
	}
	if err != nil {
		t.Fatal(err)
	}
}

func within(t *testing.T, limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	return ctx
}

func logOnFailure(t *testing.T, p *launch.Proxy) {
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(p.Log())
		}
	})
}

func TestCallsOutlive(t *testing.T) {
	program := launchtest.Binary(t)
	for _, c := range []struct {
		name string
		test func(*testing.T, string)
	}{
		{"200 kills on the kernel path", func(t *testing.T, p string) { testKills(t, p, launch.Kernel, 200) }},
		{"kills on the Go path", func(t *testing.T, p string) { testKills(t, p, launch.Go, 15) }},
		{"starts that fail", testFailedStarts},
		{"the host", testDeadHost},
		{"the host and Redis", testDeadHostAndRedis},
		{"a moved address", testMovedAddress},
		{"a move of the API's address", testMovedAPI},
	} {
		t.Run(c.name, func(t *testing.T) { c.test(t, program) })
	}
}

// Package hoststest gives tests network hosts, or skips them where there are
// none to be had.
package hoststest

import (
	"errors"
	"os"
	"testing"

	"mediaproxy/internal/hosts"
)

// Missing ends a test that lacks something it needs. It skips, unless the
// environment variable CI is set: a skipped test would pass unnoticed there.
func Missing(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("CI is set, so this test may not be skipped: %s", reason)
	}
	t.Skip(reason)
}

// Host returns a host with only a loopback interface, closed when the test ends.
func Host(t testing.TB) *hosts.Host {
	t.Helper()
	return obtain(t, hosts.New)
}

// Pair returns two joined hosts, closed when the test ends.
func Pair(t testing.TB) *hosts.Pair {
	t.Helper()
	return obtain(t, hosts.NewPair)
}

func obtain[T interface{ Close() error }](t testing.TB, create func() (T, error)) T {
	t.Helper()
	made, err := create()
	if errors.Is(err, hosts.ErrUnavailable) {
		Missing(t, err.Error())
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := made.Close(); err != nil {
			t.Error(err)
		}
	})
	return made
}

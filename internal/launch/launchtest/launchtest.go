// Package launchtest builds the real binary for tests that run it.
package launchtest

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// No proxy that a test starts may find or fill the user's own state folder.
// One that needs a folder is given its own.
func init() { _ = os.Setenv("MEDIAPROXY_STATE", "off") }

// Binary builds mediaproxy into a folder that every user can read, and removes
// it when the test ends. Linking takes seconds, so subtests should share it.
func Binary(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "mediaproxy-test-") // t.TempDir's parent is private
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	program := filepath.Join(dir, "mediaproxy.exe") // Windows needs the suffix; nothing else minds
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-o", program, "mediaproxy/cmd/mediaproxy").CombinedOutput(); err != nil {
		t.Fatalf("build mediaproxy: %v\n%s", err, out)
	}
	for _, path := range []string{dir, program} {
		if err := os.Chmod(path, 0o755); err != nil {
			t.Fatal(err)
		}
	}
	return program
}

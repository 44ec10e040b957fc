package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestTheDefaultStateFolder(t *testing.T) {
	home, xdg, systemd := t.TempDir(), t.TempDir(), t.TempDir()
	commands, _, err := parse([]string{"serve", "--interface", "access/2001:db8::1!2001:db8::2", "--interface", "127.0.0.2", "--ports", "100-199"})
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv("XDG_STATE_HOME", "relative, and so not valid")
	t.Setenv("STATE_DIRECTORY", "")
	t.Setenv("USERPROFILE", home)
	for _, c := range []struct{ variable, value, want string }{
		{"HOME", home, filepath.Join(home, ".local", "state", "mediaproxy")},
		{"XDG_STATE_HOME", xdg, filepath.Join(xdg, "mediaproxy")},
		{"STATE_DIRECTORY", systemd, systemd},
	} {
		t.Setenv(c.variable, c.value)
		if got, err := commands.Serve.defaultFolder(); err != nil || got != filepath.Join(c.want, "2001-db8--1_100-199") {
			t.Errorf("with %s: got %s (%v)", c.variable, got, err)
		}
	}
}

func TestABadStateStopsTheStart(t *testing.T) {
	dir := t.TempDir()
	notes := filepath.Join(dir, "state.db")
	if err := os.WriteFile(notes, []byte("notes"), 0o600); err != nil {
		t.Fatal(err)
	}
	for place, want := range map[string]string{
		dir:                           notes + " is damaged",
		notes:                         notes,
		"reddis://:s3cret@127.0.0.1":  "must be a folder",
		"redis:/:s3cret@127.0.0.1":    "must be a folder",
		"redis://:s3cret@127.0.0.1:x": "not of the form",
	} {
		err := run(t.Context(), []string{"serve", "--http", "127.0.0.1:0", "--fastpath", "off", "--state", place})
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%s: got %v, want %q", place, err, want)
		}
	}
}

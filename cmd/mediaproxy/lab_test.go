package main

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"

	"mediaproxy/internal/kms"
	"mediaproxy/internal/mikey"
)

func runLab(t *testing.T, args ...string) (string, error) {
	t.Helper()
	var out strings.Builder
	ctx, err := kong.Must(new(labCmd), kong.Writers(&out, &out)).Parse(args)
	if err != nil {
		t.Fatal(err)
	}
	err = ctx.Run()
	return out.String(), err
}

func TestLabKeys(t *testing.T) {
	const fire = "sip:fire@lab.example"
	dir := t.TempDir()
	config, folder := filepath.Join(dir, labConfig), filepath.Join(dir, labKeyFolder)
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	_, err := runLab(t, "init", dir)
	must(err)
	ann, err := labKeys(config, "sip:ann@lab.example")
	must(err)
	server, err := kms.Load(filepath.Join(folder, labServerFile))
	must(err)
	if key, ok := mikey.GroupKey(ann, fire); !ok || key.ID.Purpose() != mikey.GMK || len(server.Groups) > 0 ||
		key.Secret == ann.Groups["sip:yard@lab.example"].Secret {
		t.Errorf("ann has %v, and the server %v", ann.Groups, server.Groups)
	}

	// A user is added, with a name that must not replace the key server's file.
	const added = "sip:kms@lab.example"
	text, err := os.ReadFile(config)
	must(err)
	must(os.WriteFile(config, []byte(strings.ReplaceAll(string(text), "sip:cat@lab.example", added)), 0o600))
	if _, err := labKeys(config, added); err == nil || !strings.Contains(err.Error(), "lab keys") {
		t.Errorf("a user without keys: %v", err)
	}
	_, err = runLab(t, "keys", "--config", config)
	must(err)
	user, err := labKeys(config, added)
	must(err)
	if !reflect.DeepEqual(user.Groups, ann.Groups) {
		t.Error("a new member got other group keys")
	}
	csk, later := mikey.NewKey(mikey.CSK), time.Now().AddDate(labKeyYears, 0, -1)
	data, err := mikey.Write(csk, user, "sip:mcptt@lab.example", "", later)
	must(err)
	upload, err := mikey.Parse(data)
	must(err)
	if got, err := upload.Open(server, added, mikey.CSK, later); err != nil || got.Secret != csk.Secret {
		t.Errorf("the server's earlier file does not open a new user's key: %v", err)
	}

	must(os.Remove(filepath.Join(folder, labMasterFile)))
	if _, err := runLab(t, "keys", "--config", config); err == nil || !strings.Contains(err.Error(), "not ours to replace") {
		t.Errorf("keys of another key server: %v", err)
	}

	// A lab that has never had keys.
	must(os.RemoveAll(folder))
	must(os.WriteFile(config, []byte("mcptt: {psi: 'sip:p@x', users: [{id: 'sip:../a@x'}]}"), 0o600))
	if out, err := runLab(t, "keys", "--config", config); err != nil || !strings.Contains(out, "key_file: keys/server.json") {
		t.Errorf("%s%v", out, err)
	}
	if _, err := os.Stat(filepath.Join(folder, "..%2Fa.json")); err != nil {
		t.Error(err)
	}
}

package kms

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"
)

const ann = "sip:ann@lab.example"

var (
	now    = time.Now()
	server = NewServer("kms.lab.example")
)

func issue() *Identity {
	i := server.Issue(ann, now, now.AddDate(1, 0, 1))
	i.Groups["sip:fire@lab.example"] = GroupKey{7, [16]byte{1}, []byte{2}}
	return i
}

func TestFiles(t *testing.T) {
	t.Chdir(t.TempDir())
	identity := issue()
	if err := errors.Join(server.Save("server"), server.Community.Save("public"), identity.Save("ann")); err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]os.FileMode{"server": 0o600, "ann": 0o600, "public": 0o644} {
		if info, err := os.Stat(name); err != nil || info.Mode() != want && runtime.GOOS != "windows" {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}
	if got, err := LoadServer("server"); err != nil || !reflect.DeepEqual(got, server) {
		t.Errorf("the server: %v", err)
	}
	if got, err := LoadCommunity("public"); err != nil || !reflect.DeepEqual(got, server.Community) {
		t.Errorf("the community: %v", err)
	}
	got, err := Load("ann")
	if err != nil || got.URI != ann || !reflect.DeepEqual(got.Groups, identity.Groups) {
		t.Fatalf("%v, %v", got, err)
	}
	end := server.Community.End(server.Community.PeriodAt(now))
	last, _, err1 := got.KeysAt(end.Add(-time.Second))
	next, _, err2 := got.KeysAt(end)
	if err1 != nil || err2 != nil || last == next {
		t.Errorf("at the end of a period: %v, %v", err1, err2)
	}
	if _, _, err := got.KeysAt(now.AddDate(3, 0, 0)); err == nil || !strings.Contains(err.Error(), "has no keys for") {
		t.Errorf("after the last period: %v", err)
	}
	if _, err := Load("public"); err == nil {
		t.Error("a community's file passed for an identity's")
	}
	if _, err := LoadServer("ann"); err == nil {
		t.Error("an identity's file passed for a server's")
	}
}

func TestBadFiles(t *testing.T) {
	path := filepath.Join(t.TempDir(), "ann.json")
	identity := issue()
	if err := identity.Save(path); err != nil {
		t.Fatal(err)
	}
	data, _ := os.ReadFile(path)
	_, keys, _ := identity.KeysAt(now)
	ssk, z := toHex(keys.SSK), toHex(server.Community.Keys.Z)
	for _, c := range [][3]string{
		{"{", "\ufeff{\r\n", ""},
		{ssk, strings.ToUpper(ssk), ""},
		{string(data), "\xff\xfe" + strings.Join(strings.Split(string(data), ""), "\x00") + "\x00", ""}, // UTF-16
		{"31536000", `"31536000"`, "kms.key_period has the wrong type"},
		{string(data), "", "bad JSON on line 1"},
		{`"kms": {`, `"kms": {,`, "bad JSON on line 3"},
		{`"version": 1,`, "", "no version"},
		{`"version": 1,`, `"version": 2, "new": 0,`, "version 2"},
		{`"groups"`, `"gruops"`, `unknown field "gruops"`},
		{"31536000", "0", "key_period"},
		{ssk, ssk + "x", "ssk must be"},
		{z, z[:100] + z[2:416], "not a point"},
		{ann, "sip:bob@lab.example", "another identity"},
		{"{", "{" + strings.Repeat(" ", maxFileSize), "at most"},
	} {
		if err := os.WriteFile(path, []byte(strings.Replace(string(data), c[0], c[1], 1)), 0o600); err != nil {
			t.Fatal(err)
		}
		_, err := Load(path)
		if (err == nil) != (c[2] == "") || err != nil && (!strings.Contains(err.Error(), c[2]) || strings.Contains(err.Error(), ssk)) {
			t.Errorf("%.40q: %v, want %q", c[1], err, c[2])
		}
	}
	if err := errors.Join(identity.Save(path), os.Chmod(path, 0o644)); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(path); runtime.GOOS != "windows" && (err == nil || !strings.Contains(err.Error(), "chmod")) {
		t.Errorf("a file that all may read: %v", err)
	}
}

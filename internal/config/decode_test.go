package config

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

type testRights struct {
	Allow []string `json:"allow,omitempty"`
}

type testUser struct {
	testRights
	ID    string `json:"id,omitempty"`
	Level *uint8 `json:"max_level,omitempty"`
	On    bool   `json:"on,omitempty"`
}

type testSection struct {
	Users  []testUser     `json:"users,omitempty"`
	Limits map[string]int `json:"limits,omitempty"`
}

func TestASectionIsReadOrItsFaultIsPlaced(t *testing.T) {
	for text, want := range map[string]string{
		"s: {users: [{id: 007, max-level: 3, on: Yes, allow: a}], limits: {a-b: 2}}": `{"users":[{"allow":["a"],"id":"007","max_level":3,"on":true}],"limits":{"a-b":2}}`,
		"s: {users: [&u {id: a, allow: [x]}, {id: b, <<: *u}], limits: }":            `{"users":[{"allow":["x"],"id":"a"},{"allow":["x"],"id":"b"}]}`,
		"s:\n  users:\n    - idd: a":             `:3: key "s.users[0].idd": unknown; the keys here are allow, id, max_level, on`,
		"s: {users: [{max_level: 256}]}":         `"256" is not a number from 0 to 255`,
		"s: {users: [{on: perhaps}]}":            `"perhaps" is not true or false`,
		"s: {limits: {a: 1.5}}":                  `key "s.limits.a": "1.5" is not a whole number`,
		"s: {users: [{id: [a]}]}":                "expected a plain value",
		"s: {users: [ann]}":                      `expected lines of the form "key: value"`,
		"s: {users: [{id: a, id: b}]}":           "already set on line 1",
		"s: {users: [&loop {id: a, <<: *loop}]}": `expected lines of the form "key: value"`,
	} {
		path := filepath.Join(t.TempDir(), "c.yaml")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		file, err := Read(path)
		if err != nil {
			t.Fatal(err)
		}
		section, err := Section[testSection](file, file.Entries[0])
		got, _ := json.Marshal(section)
		if err != nil {
			got = []byte(err.Error())
		}
		if !strings.Contains(string(got), want) {
			t.Errorf("%s\n got %s\nwant %s", text, got, want)
		}
	}
}

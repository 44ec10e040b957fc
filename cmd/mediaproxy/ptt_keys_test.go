package main

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"mediaproxy/internal/kms"
)

func TestPTTProtectionFlags(t *testing.T) {
	write := func(text string) string {
		path := filepath.Join(t.TempDir(), "csk")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	const secret = "000102030405060708090a0b0c0d0e0f"
	keyless := labUser{identity: func() (*kms.Identity, error) { return nil, errors.New("the lab has no keys") }}
	provisioned := pttProtection{Protect: true, Clear: []string{"speech", "integrity"}, CSKFile: write("\ufeff20000001\t" + secret + "\r\n")}
	keys, err := provisioned.keys(labUser{})
	if err != nil || keys.Upload || keys.CSK == nil || keys.CSK.Secret[15] != 15 || !keys.XML.Encrypt || keys.XML.Sign || keys.ClearFloor || keys.Speech {
		t.Errorf("got %+v, %v", keys, err)
	}
	if keys, err := (pttProtection{}).keys(keyless); err != nil || keys.Upload {
		t.Errorf("without --protect: %+v, %v", keys, err)
	}
	for want, c := range map[string]struct {
		pttProtection
		labUser
	}{
		`"xml" is none of`:    {pttProtection{Protect: true, Clear: []string{"xml"}}, keyless},
		"need --protect":      {pttProtection{Clear: []string{"floor"}}, keyless},
		"the lab has no keys": {pttProtection{Protect: true}, keyless},
		"needs --keys":        {pttProtection{Protect: true}, labUser{}},
		"--keys: ":            {pttProtection{Keys: write("{")}, keyless},
		"must hold the key's": {pttProtection{Protect: true, CSKFile: write(secret)}, keyless},
		"--csk-file: ":        {pttProtection{Protect: true, CSKFile: write("20000001 " + secret + "ff")}, keyless},
	} {
		if _, err := c.keys(c.labUser); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), secret) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

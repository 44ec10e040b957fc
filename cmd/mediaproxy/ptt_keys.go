package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"mediaproxy/control/sip"
	"mediaproxy/internal/kms"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/mikey"
	"mediaproxy/internal/xmlsec"
)

// pttProtection is the flags that say what a client protects.
type pttProtection struct {
	Protect bool     `group:"Protection" help:"Encrypt and sign XML, protect floor control and RTCP, and protect speech end to end."`
	Clear   []string `group:"Protection" placeholder:"PART" help:"Leave these out of --protect: confidentiality, integrity, floor, speech."`
	Keys    string   `group:"Protection" placeholder:"FILE" help:"The user's file from the key server. Default: the lab's."`
	CSKFile string   `group:"Protection" name:"csk-file" placeholder:"FILE" help:"Holds a provisioned client-server key, as ID KEY [RAND] in hex. Default: the lab's, or else a new one is uploaded."`
}

var protectedParts = []string{"confidentiality", "integrity", "floor", "speech"}

// labUser is what a lab knows of a user's keys.
type labUser struct {
	identity   func() (*kms.Identity, error) // nil if there is no lab
	csk        *sip.Key
	clearFloor bool
}

// keys returns the client's keys.
func (f pttProtection) keys(lab labUser) (keys labclient.Keys, err error) {
	for _, part := range f.Clear {
		if !slices.Contains(protectedParts, part) {
			return keys, fmt.Errorf("--clear: %.40q is none of %s", part, strings.Join(protectedParts, ", "))
		}
	}
	if !f.Protect && (len(f.Clear) > 0 || f.CSKFile != "") {
		return keys, errors.New("--clear and --csk-file need --protect")
	}
	on := func(part string) bool {
		// The server protects the floor of a user whose key it has been given.
		return f.Protect && !slices.Contains(f.Clear, part) || part == "floor" && lab.csk != nil
	}
	keys = labclient.Keys{XML: xmlsec.Mode{Encrypt: on("confidentiality"), Sign: on("integrity")}, ClearFloor: !on("floor") || lab.clearFloor, Speech: on("speech")}
	switch {
	case keys.XML == xmlsec.Mode{} && keys.ClearFloor:
	case f.CSKFile != "":
		if keys.CSK, err = readCSK(f.CSKFile); err != nil {
			return keys, fmt.Errorf("--csk-file: %w", err)
		}
	case lab.csk != nil:
		csk, err := mikey.ParseKey(mikey.CSK, lab.csk.ID, lab.csk.Key, lab.csk.Rand)
		if keys.CSK = &csk; err != nil {
			return keys, fmt.Errorf("the user's csk: %w", err)
		}
	default:
		keys.Upload = true
	}
	switch needed := keys.Upload || keys.Speech; {
	case f.Keys != "":
		if keys.Identity, err = kms.Load(f.Keys); err != nil {
			return keys, fmt.Errorf("--keys: %w", err)
		}
	case lab.identity != nil: // with keys, it can answer a protected call in any case
		if keys.Identity, err = lab.identity(); err != nil && needed {
			return keys, err
		}
	case needed:
		return keys, errors.New("without a lab, --protect needs --keys")
	}
	return keys, nil
}

func readCSK(path string) (*mikey.Key, error) {
	text, err := readSecret(path)
	if err != nil {
		return nil, err
	}
	words := append(strings.Fields(text), "")
	if len(words) != 3 && len(words) != 4 {
		return nil, fmt.Errorf("%s must hold the key's ID, the key and perhaps its RAND, in hex", path)
	}
	key, err := mikey.ParseKey(mikey.CSK, words[0], words[1], words[2])
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return &key, nil
}

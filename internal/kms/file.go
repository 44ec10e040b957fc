package kms

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"mediaproxy/internal/sakke"
)

const (
	version     = 1
	maxFileSize = 4 << 20
)

// file is the JSON of every key file. Binary values are in hex. A community's
// file has the first two members alone.
type file struct {
	Version  int           `json:"version"`
	KMS      communityFile `json:"kms"`
	Master   *masterFile   `json:"master,omitempty"`
	Identity string        `json:"identity,omitempty"`
	Periods  []periodFile  `json:"periods,omitempty"`
	Groups   []groupFile   `json:"groups,omitempty"`
}

type communityFile struct {
	URI        string `json:"uri"`
	KeyPeriod  uint64 `json:"key_period"`
	KeyOffset  uint64 `json:"key_offset"`
	PubEncKey  string `json:"pub_enc_key"`
	PubAuthKey string `json:"pub_auth_key"`
}

type masterFile struct {
	Z    string `json:"z"`
	KSAK string `json:"ksak"`
}

type periodFile struct {
	Number     Period `json:"number"`
	DecryptKey string `json:"decrypt_key"`
	SSK        string `json:"ssk"`
	PVT        string `json:"pvt"`
}

type groupFile struct {
	Group string `json:"group"`
	ID    string `json:"id"`
	Key   string `json:"key"`
	Rand  string `json:"rand"`
}

var toHex = hex.EncodeToString

// decoder keeps the first fault, and never quotes a value.
type decoder struct{ err error }

func (d *decoder) fail(format string, args ...any) {
	if d.err == nil {
		d.err = fmt.Errorf(format, args...)
	}
}

func (d *decoder) hex(name, text string, least, most int) []byte {
	b, err := hex.DecodeString(text)
	switch {
	case err == nil && len(b) >= least && len(b) <= most:
		return b
	case least == most:
		d.fail("%s must be %d bytes in hex", name, most)
	default:
		d.fail("%s must be %d to %d bytes in hex", name, least, most)
	}
	return make([]byte, least)
}

// load reads a file, and has use take what it needs.
func load[T any](path string, use func(*decoder, *file, *Community) *T) (*T, error) {
	in, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer in.Close()
	info, err := in.Stat()
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(in, maxFileSize+1))
	if err != nil {
		return nil, err
	}
	var (
		d      decoder
		f      = d.file(data)
		result *T
	)
	// A group may read, so that root can own the keys of a service.
	if mode := info.Mode().Perm(); f.secret() && mode&0o007 != 0 && runtime.GOOS != "windows" {
		d.fail("holds private keys, but is open to every user (mode %o); run chmod o= on it", mode)
	}
	if c := d.community(f.KMS); d.err == nil {
		result = use(&d, f, c)
	}
	if d.err != nil {
		return nil, fmt.Errorf("%s: %w", path, d.err)
	}
	return result, nil
}

func (f *file) secret() bool { return f.Master != nil || len(f.Periods)+len(f.Groups) > 0 }

func (d *decoder) file(data []byte) *file {
	var (
		f        file
		syntax   *json.SyntaxError
		mistyped *json.UnmarshalTypeError
	)
	if len(data) > maxFileSize {
		d.fail("a key file may have at most %d bytes", maxFileSize)
		return &f
	}
	// It replaces what it cannot decode, and so does not fail.
	data, _, _ = transform.Bytes(unicode.BOMOverride(unicode.UTF8.NewDecoder()), data)
	switch err := json.Unmarshal(data, &f); {
	case errors.As(err, &syntax):
		d.fail("not a key file: bad JSON on line %d", 1+bytes.Count(data[:syntax.Offset], []byte("\n")))
	case f.Version != version && f.Version != 0:
		d.fail("a key file of version %d, but this program reads version %d", f.Version, version)
	case errors.As(err, &mistyped) && mistyped.Field != "":
		d.fail("%s has the wrong type: numbers must be whole and unquoted, and hex must be quoted", mistyped.Field)
	case f.Version == 0:
		d.fail("not a key file: it has no version number")
	default:
		strict := json.NewDecoder(bytes.NewReader(data))
		strict.DisallowUnknownFields()
		d.err = strict.Decode(new(file))
	}
	return &f
}

func (d *decoder) community(f communityFile) *Community {
	c := &Community{f.URI, f.KeyPeriod, f.KeyOffset, sakke.Public{
		Z:    d.hex("kms.pub_enc_key", f.PubEncKey, 257, 257),
		KPAK: d.hex("kms.pub_auth_key", f.PubAuthKey, 65, 65),
	}}
	if c.URI == "" || len(c.URI) > 255 {
		d.fail("kms.uri must have 1 to 255 bytes")
	}
	if c.Length == 0 {
		d.fail("kms.key_period must be a number of seconds above zero")
	}
	if d.err == nil {
		d.err = c.Keys.Check()
	}
	return c
}

// LoadCommunity reads the public part of any key file.
func LoadCommunity(path string) (*Community, error) {
	return load(path, func(_ *decoder, _ *file, c *Community) *Community { return c })
}

// Load reads an identity's keys. It does not mind that they have run out:
// KeysAt says so.
func Load(path string) (*Identity, error) {
	return load(path, func(d *decoder, f *file, c *Community) *Identity {
		if f.Identity == "" || len(f.Periods) == 0 {
			d.fail("holds no identity with its keys")
		}
		i := &Identity{URI: f.Identity, Community: c, Groups: map[string]GroupKey{}}
		for _, p := range f.Periods {
			if i.periods[p.Number] != nil {
				d.fail("period %d is there twice", p.Number)
			}
			name := fmt.Sprintf("period %d: ", p.Number)
			i.Add(p.Number, sakke.Private{
				RSK: d.hex(name+"decrypt_key", p.DecryptKey, 257, 257),
				SSK: d.hex(name+"ssk", p.SSK, 1, 32),
				PVT: d.hex(name+"pvt", p.PVT, 65, 65),
			})
		}
		for _, g := range f.Groups {
			if _, twice := i.Groups[g.Group]; twice {
				d.fail("group %q is there twice", g.Group)
			}
			name := fmt.Sprintf("group %q: ", g.Group)
			i.Groups[g.Group] = GroupKey{
				ID:     binary.BigEndian.Uint32(d.hex(name+"id", g.ID, 4, 4)),
				Secret: [sakke.SecretSize]byte(d.hex(name+"key", g.Key, sakke.SecretSize, sakke.SecretSize)),
				Rand:   d.hex(name+"rand", g.Rand, 0, 255),
			}
		}
		if now := time.Now(); d.err == nil && i.periods[c.PeriodAt(now)] != nil {
			_, _, d.err = i.KeysAt(now)
		}
		return i
	})
}

// LoadServer reads a key server's secrets.
func LoadServer(path string) (*Server, error) {
	return load(path, func(d *decoder, f *file, c *Community) *Server {
		if f.Master == nil {
			d.fail("holds no key server's secrets")
			return nil
		}
		s := &Server{c, sakke.Master{Z: d.hex("master.z", f.Master.Z, 1, 128), KSAK: d.hex("master.ksak", f.Master.KSAK, 1, 32)}}
		if public := s.master.Public(); !bytes.Equal(public.Z, c.Keys.Z) || !bytes.Equal(public.KPAK, c.Keys.KPAK) {
			d.fail("the master secrets do not match the public keys")
		}
		return s
	})
}

func (c *Community) file() *file {
	return &file{Version: version, KMS: communityFile{c.URI, c.Length, c.Offset, toHex(c.Keys.Z), toHex(c.Keys.KPAK)}}
}

// Save writes the community's file, which anyone may read.
func (c *Community) Save(path string) error { return c.file().save(path) }

// Save writes the server's file, for its owner alone.
func (s *Server) Save(path string) error {
	f := s.Community.file()
	f.Master = &masterFile{toHex(s.master.Z), toHex(s.master.KSAK)}
	return f.save(path)
}

// Save writes the identity's file, for its owner alone.
func (i *Identity) Save(path string) error {
	f := i.Community.file()
	f.Identity = i.URI
	for _, p := range slices.Sorted(maps.Keys(i.periods)) {
		keys := i.periods[p].keys
		f.Periods = append(f.Periods, periodFile{p, toHex(keys.RSK), toHex(keys.SSK), toHex(keys.PVT)})
	}
	for _, group := range slices.Sorted(maps.Keys(i.Groups)) {
		k := i.Groups[group]
		f.Groups = append(f.Groups, groupFile{group, fmt.Sprintf("%08x", k.ID), toHex(k.Secret[:]), toHex(k.Rand)})
	}
	return f.save(path)
}

// save replaces a file whole, or not at all.
func (f *file) save(path string) error {
	data, err := json.MarshalIndent(f, "", "  ")
	if err != nil {
		return err
	}
	out, err := os.CreateTemp(filepath.Dir(path), ".keys-*") // mode 600
	if err != nil {
		return err
	}
	defer os.Remove(out.Name())
	if _, err = out.Write(append(data, '\n')); err == nil && !f.secret() {
		err = out.Chmod(0o644)
	}
	if err := errors.Join(err, out.Sync(), out.Close()); err != nil {
		return err
	}
	return os.Rename(out.Name(), path)
}

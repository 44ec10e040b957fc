package main

import (
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"text/template"
	"time"

	"github.com/alecthomas/kong"

	"mediaproxy/control/sip"
	"mediaproxy/internal/idms"
)

//go:embed lab.yaml
var labTemplate string

// The files of a lab.
const (
	labConfig     = "lab.yaml"
	labPublicKey  = "idms.pem"
	labPrivateKey = "idms.key"
)

type labCmd struct {
	Init  labInitCmd  `cmd:"" help:"Write a configuration with three users and two groups, and the keys that they need."`
	Keys  labKeysCmd  `cmd:"" help:"Issue the keys for protected calls again, for the users and groups that the configuration has now."`
	Token labTokenCmd `cmd:"" help:"Print an access token for a user."`
}

type labInitCmd struct {
	Dir string     `arg:"" optional:"" default:"." help:"Where to write. Default: the current folder."`
	SIP listenAddr `name:"sip" default:"127.0.0.1:5060" help:"Where the lab will listen. Its subnet is trusted."`
}

// Run writes the lab, and overwrites nothing.
func (c *labInitCmd) Run(k *kong.Context) error {
	addr, err := unicast(c.SIP.Addr().String())
	if err != nil {
		return fmt.Errorf("--sip: %w", err)
	}
	var text strings.Builder
	values := map[string]fmt.Stringer{"Address": addr, "SIP": c.SIP, "Trusted": subnetOf(addr)}
	if err := template.Must(template.New("").Parse(labTemplate)).Execute(&text, values); err != nil {
		return err
	}
	key, err := idms.NewKey()
	if err != nil {
		return err
	}
	private, public, err := key.PEM()
	if err != nil {
		return err
	}
	path := func(name string) string { return filepath.Join(c.Dir, name) }
	for _, name := range []string{labConfig, labPublicKey, labPrivateKey, labKeyFolder} {
		if _, err := os.Lstat(path(name)); err == nil {
			return fmt.Errorf("%s exists already; remove it, or name another folder", path(name))
		}
	}
	if err := os.MkdirAll(c.Dir, 0o755); err != nil {
		return err
	}
	if err := errors.Join(
		os.WriteFile(path(labPrivateKey), private, 0o600),
		os.WriteFile(path(labPublicKey), public, 0o644),
		os.WriteFile(path(labConfig), []byte(text.String()), 0o644),
	); err != nil {
		return err
	}
	service, err := readService(path(labConfig))
	if err == nil {
		_, err = issueLabKeys(path(labKeyFolder), service)
	}
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(k.Stdout, "Wrote %[1]s, with the users ann, bob and cat, and their keys beside it. Next:\n\n"+
		"  mediaproxy serve --config %[1]s\n  mediaproxy ptt bob --config %[1]s\n  mediaproxy ptt ann --config %[1]s --call bob\n", path(labConfig))
	return err
}

// subnetOf returns the network of one of this host's addresses, or else the
// address alone.
func subnetOf(addr netip.Addr) netip.Prefix {
	own, _ := net.InterfaceAddrs()
	for _, a := range own {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil && prefix.Contains(addr) {
			return prefix.Masked()
		}
	}
	return netip.PrefixFrom(addr, addr.BitLen())
}

type labTokenCmd struct {
	User     string  `arg:"" help:"An MCPTT ID, or the name before its @."`
	Config   string  `default:"lab.yaml" placeholder:"FILE" help:"The lab's configuration, with idms.key beside it. Default: ${default}."`
	Lifetime timeout `default:"24h" help:"How long the token is good."`
}

// Run prints the token alone, so that a script can take it.
func (c *labTokenCmd) Run(k *kong.Context) error {
	_, _, token, err := mintToken(c.Config, c.User, time.Duration(c.Lifetime))
	if err == nil {
		_, err = fmt.Fprintln(k.Stdout, token)
	}
	return err
}

// mintToken returns a lab's service, the MCPTT ID that name stands for, and a
// token for it.
func mintToken(path, name string, lifetime time.Duration) (service sip.Config, user, token string, err error) {
	if service, err = readLab(path); err == nil {
		user, err = findUser(service, name)
	}
	if err != nil {
		return service, "", "", err
	}
	keyPath := filepath.Join(filepath.Dir(path), labPrivateKey)
	data, err := os.ReadFile(keyPath)
	if err != nil {
		return service, "", "", fmt.Errorf("read the signing key: %w", err)
	}
	key, err := idms.ParseKey(data)
	if err != nil {
		return service, "", "", fmt.Errorf("%s: %w", keyPath, err)
	}
	token, err = key.Mint(service.Tokens.Issuer, user, lifetime)
	return service, user, token, err
}

func readLab(path string) (sip.Config, error) {
	service, err := readService(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf(`%w; "mediaproxy lab init" writes one`, err)
	}
	return service, err
}

func findUser(service sip.Config, name string) (string, error) {
	var found []string
	for _, u := range service.Users {
		_, address, _ := strings.Cut(u.ID, ":")
		if short, _, _ := strings.Cut(address, "@"); name == u.ID || name == address || name == short {
			found = append(found, u.ID)
		}
	}
	switch len(found) {
	case 0:
		return "", fmt.Errorf("the configuration has no user %q", name)
	case 1:
		return found[0], nil
	}
	return "", fmt.Errorf("%q could be %s or %s; give the whole MCPTT ID", name, found[0], found[1])
}

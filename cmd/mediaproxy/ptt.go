package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"mediaproxy/control/sip"
	"mediaproxy/internal/config"
	"mediaproxy/internal/kms"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/ptt"
	"mediaproxy/internal/sipstack"
	"mediaproxy/internal/speech"
)

const (
	pttTokenLifetime = 30 * 24 * time.Hour // it is sent again if the server restarts
	maxSecretSize    = 16 << 10
)

type pttCmd struct {
	User string `arg:"" help:"Who logs in: a user of the lab, or an MCPTT ID."`

	Call         []string `group:"Calling" placeholder:"WHO" help:"Call a user, a group or an alias. Several users make a first-to-answer call."`
	Type         string   `group:"Calling" placeholder:"TYPE" help:"private, first-to-answer, prearranged, chat, ambient (listen to WHO) or ambient-local (be listened to). Default: as fits WHO."`
	Commencement string   `group:"Calling" placeholder:"MODE" help:"Ask for a private call to be answered auto, manual or forced."`
	Emergency    bool     `group:"Calling" help:"Make it an emergency call."`
	NoFloor      bool     `group:"Calling" help:"Make a private call without floor control."`
	Talk         bool     `group:"Calling" help:"Ask for the floor along with the call."`
	ToAlias      bool     `group:"Calling" help:"WHO is a functional alias. Default: if the lab says so."`

	Session  bool   `group:"Sessions and aliases" help:"Set up a pre-established session, and make and take calls on it."`
	Alias    string `group:"Sessions and aliases" placeholder:"ALIAS" help:"Activate a functional alias, and call and talk as that."`
	TakeOver bool   `group:"Sessions and aliases" help:"Take it from whoever holds it."`

	pttProtection

	Play   string `group:"Speech" placeholder:"FILE" help:"WAV, pcap or pcapng file to send on each grant. Default: a hum."`
	Record string `group:"Speech" placeholder:"FILE.wav" help:"Write the G.711 speech that is heard."`
	Codec  string `group:"Speech" placeholder:"NAME[/RATE[;FMTP]]" help:"Codec to offer. Default: that of a capture, else PCMA."`

	Script    string   `placeholder:"FILE" help:"Follow these commands in place of keys. docs/lab.md lists them."`
	Affiliate []string `placeholder:"GROUP" help:"Affiliate to these groups too."`
	Answer    string   `default:"auto" enum:"auto,manual" help:"How calls are answered: auto or manual."`

	Config     string `group:"Service" default:"lab.yaml" placeholder:"FILE" help:"The lab, which gives the server, its URIs, a token and keys. Default: ${default}."`
	Server     string `group:"Service" placeholder:"HOST[:PORT][;transport=tcp|tls]" help:"Where SIP is sent: the server, or a proxy in front of it."`
	PSI        string `group:"Service" name:"psi" placeholder:"URI" help:"The participating function."`
	SessionPSI string `group:"Service" name:"session-psi" placeholder:"URI" help:"Where pre-established sessions are set up."`
	TokenFile  string `group:"Service" placeholder:"FILE" help:"Holds the access token. It needs --server and --psi, and no lab."`
}

// Run works a client until its user or its script is done.
func (c *pttCmd) Run(ctx context.Context) (err error) {
	o := ptt.Options{
		Affiliate: c.Affiliate, Play: c.Play, Record: c.Record, Script: c.Script, In: os.Stdin, Out: os.Stdout,
		Call: ptt.Dial{
			To: c.Call, Type: c.Type, Commencement: labclient.Commencement(c.Commencement),
			Emergency: c.Emergency, NoFloor: c.NoFloor, Talk: c.Talk, ToAlias: c.ToAlias,
		},
		Session: c.Session, Alias: c.Alias, TakeOver: c.TakeOver,
	}
	if c.TokenFile != "" {
		err = c.fromFlags(&o)
	} else {
		err = c.fromLab(&o)
	}
	if err != nil {
		return err
	}
	if c.Server != "" {
		uri := c.Server
		if !strings.HasPrefix(uri, "sip:") && !strings.HasPrefix(uri, "sips:") {
			uri = "sip:" + uri
		}
		if o.Client.Server, err = sipstack.HopTo(uri); err != nil {
			return fmt.Errorf("--server %q: %w", c.Server, err)
		}
	}
	if c.Codec != "" {
		if o.Client.Codec, err = speech.ParseCodec(c.Codec); err != nil {
			return fmt.Errorf("--codec: %w", err)
		}
	}
	o.Client.AutoAnswer, o.Client.Reports = c.Answer == "auto", true
	if o.Client.SessionPSI = cmp.Or(c.SessionPSI, o.Client.SessionPSI); c.Session && o.Client.SessionPSI == "" {
		return errors.New("--session needs --session-psi, or a lab that has a pre_established_psi")
	}
	return ptt.Run(ctx, o)
}

func domainOf(id string) string {
	uri, _ := sipstack.ParseURI(id) // the client refuses what is no URI
	return strings.ToLower(uri.Host)
}

// readSecret returns the text of a small file, without space around it.
func readSecret(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxSecretSize+1))
	if len(data) > maxSecretSize {
		return "", fmt.Errorf("%s is larger than %d KiB", path, maxSecretSize>>10)
	}
	return strings.TrimSpace(strings.TrimPrefix(string(data), "\ufeff")), err
}

func (c *pttCmd) fromFlags(o *ptt.Options) error {
	if c.Server == "" || c.PSI == "" {
		return errors.New("--token-file needs --server and --psi")
	}
	token, err := readSecret(c.TokenFile)
	if err != nil {
		return fmt.Errorf("--token-file: %w", err)
	}
	if token == "" || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fmt.Errorf("--token-file: %s must hold one token, in ASCII", c.TokenFile)
	}
	user := ptt.Directory{Domain: domainOf(c.PSI)}.URI(c.User)
	o.Client, o.Directory = labclient.Config{PSI: c.PSI, User: user, Token: token}, ptt.Directory{Domain: domainOf(user)}
	o.Client.Keys, err = c.keys(labUser{})
	return err
}

func (c *pttCmd) fromLab(o *ptt.Options) error {
	service, user, token, err := mintToken(c.Config, c.User, pttTokenLifetime)
	if err != nil {
		return err
	}
	o.Client = labclient.Config{PSI: cmp.Or(c.PSI, service.PSI), User: user, Token: token, Profile: profileOf(service, user)}
	o.Directory = ptt.Directory{Domain: domainOf(user), Groups: map[string]mcxml.SessionType{}}
	for _, g := range service.Groups {
		o.Directory.Groups[sipstack.Identity(g.ID)] = cmp.Or(mcxml.SessionType(g.Type), mcxml.Prearranged)
	}
	for _, alias := range service.Aliases {
		o.Directory.Aliases = append(o.Directory.Aliases, alias.ID)
	}
	o.Client.SessionPSI = service.PreEstablishedPSI
	identity := func() (*kms.Identity, error) { return labKeys(c.Config, user) }
	if o.Client.Keys, err = c.keys(labUser{identity, userIn(service, user).CSK, service.Protection.ClearFloor}); err != nil {
		return err
	}
	if c.Server == "" {
		o.Client.Server, err = labServer(c.Config)
	}
	return err
}

func userIn(service sip.Config, id string) sip.User {
	return service.Users[slices.IndexFunc(service.Users, func(u sip.User) bool { return u.ID == id })]
}

// profileOf stands in for the client's copy of its user profile. Of several,
// the server picks one, and does the checking.
func profileOf(service sip.Config, id string) labclient.Profile {
	user := userIn(service, id)
	profile := labclient.Profile{ResourcePriority: service.ResourcePriority}
	if len(user.Profiles) == 0 {
		profile.Rights = append([]string{}, user.Allow...)
	}
	if user.MaxPriority != nil {
		profile.Priority = *user.MaxPriority
	}
	return profile
}

// labServer returns where a lab's file says that SIP is served.
func labServer(path string) (sipstack.Hop, error) {
	file, err := config.Read(path)
	if err != nil {
		return sipstack.Hop{}, err
	}
	if entry, found := file.Find("sip"); found {
		values, _ := file.Strings(entry) // serve explains a bad value
		if at, err := netip.ParseAddrPort(strings.Join(values, "")); err == nil && !at.Addr().IsUnspecified() {
			return sipstack.HopTo("sip:" + at.String())
		}
	}
	return sipstack.Hop{}, fmt.Errorf("%s has no sip key with an address to send to; give --server", path)
}

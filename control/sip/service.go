package sip

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"time"

	"mediaproxy/control"
	"mediaproxy/control/sip/internal/token"
	"mediaproxy/internal/floorpolicy"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// Limits, which are also the defaults where Config can lower them.
const (
	maxDevices      = 64   // clients of a user, and contacts of a public identity
	maxAffiliations = 1024 // groups of a client
	maxAliases      = 128  // of a user
	maxHolders      = 128  // of an alias
	maxSpan         = control.Millis(30 * 24 * time.Hour / time.Millisecond)
)

const noController = "none"

// service is a Config that has been checked and indexed. It never changes: a
// reload replaces it.
type service struct {
	Config
	name    string // the user part of our contacts
	trusted []netip.Prefix
	keys    token.Keys
	proxy   []string // the route set of new requests
	users   map[string]*User
	groups  map[string]*group
	aliases map[string]*Alias
	protection
	unknown []string // permissions that have no effect here
}

// checker gathers the faults of a Config, each under the key that has it.
type checker struct{ faults []error }

func (c *checker) require(ok bool, key, format string, args ...any) {
	if !ok && len(c.faults) < 20 {
		c.faults = append(c.faults, fmt.Errorf("%s: %s", key, fmt.Sprintf(format, args...)))
	}
}

// id checks an identity, and returns it in the form in which it is compared.
func (c *checker) id(key, uri string) string {
	_, err := sipstack.ParseURI(uri)
	err = cmp.Or(mcxml.CheckID(uri), err)
	c.require(err == nil, key, "%q must be a URI of at most %d bytes, such as sip:ann@example.org", uri, mcxml.MaxID)
	return sipstack.Identity(uri)
}

// server checks an optional URI to which requests can be sent.
func (c *checker) server(key, uri string) {
	_, err := sipstack.HopTo(uri)
	c.require(uri == "" || err == nil, key, "%q: %v", uri, err)
}

func (c *checker) count(key string, n, most int) {
	c.require(n >= 0 && n <= most, key, "%d is not between 0 and %d", n, most)
}

func (c *checker) span(key string, ms control.Millis) {
	c.require(ms >= 0 && ms <= maxSpan, key, "%d is negative, or more than 30 days", ms)
}

func (c *checker) policy(key string, p control.FloorPolicy) {
	field, problem := floorpolicy.Fault(p)
	c.require(field == "", key+"."+field, "%s", problem)
}

func newService(config Config) (*service, error) {
	s, c := &service{Config: config}, &checker{}
	s.checkNetwork(c)
	s.checkTokens(c)
	s.checkCalls(c)
	c.policy("floor", s.Floor)
	s.indexUsers(c)
	s.indexGroups(c)
	s.indexAliases(c)
	s.indexKeys(c)
	return s, errors.Join(c.faults...)
}

func (s *service) checkNetwork(c *checker) {
	psi, err := sipstack.ParseURI(s.PSI)
	c.require(err == nil && psi.Host != "", "psi", "%q must be a SIP URI, such as sip:mcptt@example.org", s.PSI)
	s.name = cmp.Or(psi.User, "mcptt")
	for key, uri := range map[string]string{"controlling_psi": s.ControllingPSI, "pre_established_psi": s.PreEstablishedPSI} {
		c.require(uri == "" || c.id(key, uri) != sipstack.Identity(s.PSI), key, "must differ from psi")
	}
	if s.PrivateController != noController {
		c.server("private_controller", s.PrivateController)
	}
	if c.server("outbound_proxy", s.OutboundProxy); s.OutboundProxy != "" {
		s.proxy = looseRoute(s.OutboundProxy)
	}
	if s.Trusted == nil {
		s.Trusted = []string{"127.0.0.0/8", "::1"}
	}
	for _, text := range s.Trusted {
		prefix, err := netip.ParsePrefix(text)
		if ip, notIP := netip.ParseAddr(text); notIP == nil {
			prefix, err = ip.Prefix(ip.BitLen())
		}
		c.require(err == nil, "trusted", "%q is neither an IP address nor a prefix", text)
		s.trusted = append(s.trusted, prefix)
	}
}

func looseRoute(uri string) []string {
	if _, loose := sipstack.Param(uri, "lr"); !loose {
		uri += ";lr"
	}
	return []string{"<" + uri + ">"}
}

// checkTokens lets a server that only controls calls do without an issuer.
func (s *service) checkTokens(c *checker) {
	t := s.Tokens
	if t == (Tokens{}) && !slices.ContainsFunc(s.Users, func(u User) bool { return u.Server == "" }) {
		return
	}
	c.require(t.Issuer != "", "tokens.issuer", "is missing")
	c.require((t.KeyFile == "") != (t.JWKSURL == ""), "tokens", "needs one of key_file and jwks_url")
	if t.KeyFile != "" {
		var err error
		s.keys, err = token.ReadKeys(t.KeyFile)
		c.require(err == nil, "tokens.key_file", "%v", err)
	} else if t.JWKSURL != "" {
		u, err := url.Parse(t.JWKSURL)
		c.require(err == nil && u.Host != "" && (u.Scheme == "https" || u.Scheme == "http"), "tokens.jwks_url", "must be an http or https URL")
		s.keys = token.FetchKeys(t.JWKSURL)
	}
}

var resourceValue = regexp.MustCompile(`^[a-z0-9-]+\.[a-z0-9-]+$`)

func (s *service) checkCalls(c *checker) {
	c.count("max_authorizations", s.MaxAuthorizations, maxDevices)
	c.count("max_calls", s.MaxCalls, 10_000_000)
	c.count("max_sessions", s.MaxSessions, 1_000_000)
	s.MaxSessions = cmp.Or(s.MaxSessions, 1024)
	c.span("max_private_call_ms", s.MaxPrivateCall)
	c.span("emergency_timeout_ms", s.EmergencyTimeout)
	s.MaxAuthorizations, s.MaxCalls = cmp.Or(s.MaxAuthorizations, maxDevices), cmp.Or(s.MaxCalls, 50_000)
	s.EmergencyTimeout = cmp.Or(s.EmergencyTimeout, control.Millis(time.Hour.Milliseconds()))
	if len(s.Codecs) == 0 {
		s.Codecs = []string{"AMR-WB", "AMR", "EVS", "opus", "G722", "G729", "PCMA", "PCMU"}
	}
	values := map[control.Priority]string{control.Emergency: "mcpttp.15", control.ImminentPeril: "mcpttp.8", control.Normal: "mcpttp.0"}
	for class, value := range s.ResourcePriority {
		c.require(values[class] != "", "resource_priority", "%q is not normal, imminent-peril or emergency", class)
		c.require(resourceValue.MatchString(value), "resource_priority", "%q is not a value such as mcpttp.15", value)
		values[class] = value
	}
	c.require(len(slices.Compact(slices.Sorted(maps.Values(values)))) == len(values), "resource_priority", "two classes have the same value")
	s.ResourcePriority = values
}

func (s *service) indexUsers(c *checker) {
	s.users = make(map[string]*User, len(s.Users))
	for i, user := range s.Users {
		key := fmt.Sprintf("users[%d]", i)
		user.ID = c.id(key+".id", user.ID)
		c.require(s.users[user.ID] == nil, key+".id", "%q is there twice", user.ID)
		c.server(key+".server", user.Server)
		s.users[user.ID] = &user
		s.checkProfile(c, key, user.Profile)
		indexes, preselected := map[int]bool{}, 0
		for j, profile := range user.Profiles {
			key := fmt.Sprintf("%s.profiles[%d]", key, j)
			s.checkProfile(c, key, profile)
			c.require(!indexes[profile.Index], key+".index", "%d is there twice", profile.Index)
			if indexes[profile.Index] = true; profile.Preselected {
				preselected++
			}
		}
		c.require(len(user.Profiles) < 2 || preselected == 1, key+".profiles", "exactly one must be preselected")
		c.require(len(user.Profiles) == 0 || len(user.Allow)+len(user.ImplicitAffiliations) == 0,
			key, "with profiles, allow and implicit_affiliations belong in each of them")
	}
}

func (s *service) checkProfile(c *checker, key string, p Profile) {
	c.count(key+".max_authorizations", p.MaxAuthorizations, maxDevices)
	c.count(key+".max_affiliations", p.MaxAffiliations, maxAffiliations)
	for _, uri := range slices.Concat(p.PrivateCallsTo, p.PrivateCallsFrom, p.ImplicitAffiliations, p.Aliases) {
		c.id(key, uri)
	}
	c.count(key+".aliases", len(p.Aliases), maxAliases)
	for _, name := range p.Allow {
		if !slices.Contains(permissions, permission(name)) && !slices.Contains(s.unknown, name) {
			s.unknown = append(s.unknown, name)
		}
	}
}

func (s *service) trusts(ip netip.Addr) bool {
	return slices.ContainsFunc(s.trusted, func(p netip.Prefix) bool { return p.Contains(ip.WithZone("")) })
}

// serves reports whether a user's clients log in here.
func (s *service) serves(user string) bool { return s.users[user] != nil && s.users[user].Server == "" }

func (s *service) profileOf(c client) *Profile { return s.users[c.User].profile(c.Settings.Profile) }

// nameFor returns the PSI under which a peer knows us.
func (s *service) nameFor(p peer) string {
	if p.Controls {
		return cmp.Or(s.ControllingPSI, s.PSI)
	}
	return s.PSI
}

func (s *service) indexAliases(c *checker) {
	s.aliases = make(map[string]*Alias, len(s.Aliases))
	for i, alias := range s.Aliases {
		key := fmt.Sprintf("aliases[%d]", i)
		alias.ID = c.id(key+".id", alias.ID)
		c.require(s.aliases[alias.ID] == nil && s.users[alias.ID] == nil && s.groups[alias.ID] == nil, key+".id", "%q is there twice", alias.ID)
		c.server(key+".owner", alias.Owner)
		c.count(key+".max_activations", alias.MaxActivations, maxHolders)
		c.require(alias.Owner == "" || len(alias.Users)+alias.MaxActivations == 0, key, "users and max_activations belong on the server that owns the alias")
		for _, uri := range alias.Users {
			c.id(key+".users", uri)
		}
		alias.MaxActivations = cmp.Or(alias.MaxActivations, maxHolders)
		s.aliases[alias.ID] = &alias
	}
}

// target says how a request reaches another server.
func (s *service) target(psi string) sipstack.Target {
	return sipstack.Target{URI: psi, Routes: s.proxy}
}

func duration(ms control.Millis) time.Duration { return time.Duration(ms) * time.Millisecond }

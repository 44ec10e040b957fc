package sip

import (
	"cmp"
	"fmt"
	"slices"

	"mediaproxy/internal/kms"
	"mediaproxy/internal/mikey"
	"mediaproxy/internal/sipstack"
	"mediaproxy/internal/xmlsec"
)

// cover says what is protected on a hop.
type cover struct {
	xmlsec.Mode
	Floor bool
}

func (c cover) and(other cover) cover {
	return cover{xmlsec.Mode{Encrypt: c.Encrypt || other.Encrypt, Sign: c.Sign || other.Sign}, c.Floor || other.Floor}
}

// namedKey is a CSK or an SPK, with the identity from which its XML keys derive:
// the user's, or the sending server's.
type namedKey struct {
	mikey.Key
	name string
}

func (k namedKey) xml() *xmlsec.Key { return xmlsec.NewKey(k.Key, k.name) }

// serverKeys are what we share with another server. The first key is the one that we use.
type serverKeys struct {
	keys []namedKey
	cover
}

// protection is the part of a service that is about keys.
type protection struct {
	required cover
	identity *kms.Identity // nil if keys cannot be uploaded
	servers  map[string]*serverKeys
	csks     map[string]namedKey // provisioned, by user
	byID     map[mikey.KeyID][]namedKey
}

func (c *checker) cover(key string, names []string) (all cover) {
	for _, name := range names {
		known := map[string]*bool{"confidentiality": &all.Encrypt, "integrity": &all.Sign, "floor": &all.Floor}[name]
		if c.require(known != nil, key, "%q is not confidentiality, integrity or floor", name); known != nil {
			*known = true
		}
	}
	return all
}

func (s *service) indexKey(c *checker, key string, purpose mikey.Purpose, k *Key, name string) namedKey {
	parsed, err := mikey.ParseKey(purpose, k.ID, k.Key, k.Rand)
	c.require(err == nil, key, "%v", err)
	named := namedKey{parsed, name}
	for _, other := range s.byID[parsed.ID] {
		// One server may have two PSIs.
		c.require(err != nil || purpose == mikey.SPK && other.Secret == parsed.Secret, key+".id", "%s names another key too", parsed.ID)
	}
	s.byID[parsed.ID] = append(s.byID[parsed.ID], named)
	return named
}

func (s *service) indexKeys(c *checker) {
	p := s.Protection
	s.servers, s.csks, s.byID = map[string]*serverKeys{}, map[string]namedKey{}, map[mikey.KeyID][]namedKey{}
	s.required = c.cover("protection.require", p.Require)
	c.require(!s.required.Floor || !p.ClearFloor, "protection.clear_floor", "contradicts require")
	c.count("protection.uploads_per_second", p.UploadsPerSecond, 10_000)
	s.Protection.UploadsPerSecond = cmp.Or(p.UploadsPerSecond, 20)
	if p.KeyFile != "" {
		var err error
		s.identity, err = kms.Load(p.KeyFile)
		c.require(err == nil, "protection.key_file", "%v", err)
	}
	for i, u := range s.Users {
		if key, id := fmt.Sprintf("users[%d].csk", i), sipstack.Identity(u.ID); u.CSK != nil {
			c.require(u.Server == "", key, "belongs on the server that serves the user")
			s.csks[id] = s.indexKey(c, key, mikey.CSK, u.CSK, id)
		}
	}
	for i, server := range p.Servers {
		s.indexServer(c, fmt.Sprintf("protection.servers[%d]", i), server)
	}
	if s.required != (cover{}) {
		c.require(p.KeyFile != "" || len(s.csks) > 0 || !slices.ContainsFunc(s.Users, func(u User) bool { return u.Server == "" }),
			"protection.require", "needs key_file, or users with a csk")
		for _, psi := range s.otherServers() {
			c.require(s.servers[sipstack.Identity(psi)] != nil, "protection.servers", "lacks %q, which protection.require calls for", psi)
		}
	}
}

func (s *service) indexServer(c *checker, key string, server Server) {
	psi := c.id(key+".psi", server.PSI)
	use := c.cover(key+".use", server.Use)
	if server.Use == nil && server.SPK != nil {
		use = cover{xmlsec.Mode{Encrypt: true, Sign: true}, true}
	}
	c.require(server.SPK != nil || use == cover{}, key+".spk", "is missing")
	if s.servers[psi] == nil {
		s.servers[psi] = &serverKeys{cover: use}
	}
	if server.SPK != nil {
		s.servers[psi].keys = append(s.servers[psi].keys, s.indexKey(c, key+".spk", mikey.SPK, server.SPK, psi))
	}
}

// otherServers lists the PSIs to which we send requests.
func (s *service) otherServers() []string {
	psis := []string{s.PrivateController}
	for _, u := range s.Users {
		psis = append(psis, u.Server)
	}
	for _, g := range s.Groups {
		psis = append(psis, g.Controller)
	}
	for _, a := range s.Aliases {
		psis = append(psis, a.Owner)
	}
	slices.Sort(psis)
	return slices.DeleteFunc(slices.Compact(psis), func(psi string) bool { return psi == "" || psi == noController })
}

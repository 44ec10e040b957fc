package ptt

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"mediaproxy/internal/labclient"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// Directory turns short names into MCPTT IDs, and back.
type Directory struct {
	Domain  string                       // of a name that has none
	Groups  map[string]mcxml.SessionType // by ID, as far as they are known
	Aliases []string                     // likewise
}

// URI returns the ID that a name stands for.
func (d Directory) URI(name string) string {
	switch {
	case strings.Contains(name, ":"):
		return name
	case strings.Contains(name, "@"):
		return "sip:" + name
	}
	return "sip:" + name + "@" + d.Domain
}

func (d Directory) uris(names []string) (uris []string) {
	for _, name := range names {
		uris = append(uris, d.URI(name))
	}
	return uris
}

func (d Directory) name(uri string) string {
	if user, found := strings.CutSuffix(uri, "@"+d.Domain); found {
		return strings.TrimPrefix(user, "sip:")
	}
	return cmp.Or(uri, "somebody")
}

func (Directory) same(a, b string) bool { return sipstack.Identity(a) == sipstack.Identity(b) }

func (d Directory) isAlias(uri string) bool {
	return slices.ContainsFunc(d.Aliases, func(alias string) bool { return d.same(alias, uri) })
}

// person names a user, with the alias under which they act.
func (d Directory) person(user, alias string) string {
	switch {
	case alias == "":
		return d.name(user)
	case user == "":
		return d.name(alias)
	}
	return d.name(alias) + " (" + d.name(user) + ")"
}

func (d Directory) names(uris []string) string {
	names := make([]string, len(uris))
	for i, uri := range uris {
		names[i] = d.name(uri)
	}
	return strings.Join(names, ", ")
}

// Dial is a call as the user asks for it.
type Dial struct {
	To           []string
	Type         string // one of callTypes; empty to tell from To
	Commencement labclient.Commencement
	Emergency    bool
	NoFloor      bool
	Talk         bool
	ToAlias      bool // even if the directory does not know To for aliases
	OnDemand     bool // even if there is a pre-established session
}

// The types of call whose names are not their session types.
const (
	listenTo   = "ambient"
	listenedTo = "ambient-local"
)

var callTypes = []string{
	string(mcxml.Private), string(mcxml.FirstToAnswer), string(mcxml.Prearranged), string(mcxml.Chat), listenTo, listenedTo,
}

func (d Dial) wanted() bool {
	return len(d.To) > 0 || d.Type != "" || d.Commencement != "" || d.Emergency || d.NoFloor || d.Talk || d.ToAlias
}

func (d Directory) request(dial Dial) (labclient.Request, error) {
	r := labclient.Request{
		Type: mcxml.SessionType(dial.Type), To: d.uris(dial.To),
		Commencement: dial.Commencement, Emergency: dial.Emergency, NoFloor: dial.NoFloor, Talk: dial.Talk, OnDemand: dial.OnDemand,
	}
	r.ToAlias = dial.ToAlias || slices.ContainsFunc(r.To, d.isAlias)
	switch {
	case len(r.To) == 0:
		return r, errors.New("a call needs somebody to call")
	case r.ToAlias && !dial.ToAlias && slices.ContainsFunc(r.To, func(uri string) bool { return !d.isAlias(uri) }):
		return r, errors.New("a call is either to users or to aliases")
	case !slices.Contains([]labclient.Commencement{"", labclient.Automatic, labclient.Manual, labclient.Forced}, r.Commencement):
		return r, fmt.Errorf("the commencement mode %.40q is none of auto, manual, forced", r.Commencement)
	case dial.Type == "" && len(r.To) > 1:
		r.Type = mcxml.FirstToAnswer
	case dial.Type == "":
		r.Type = cmp.Or(d.Groups[sipstack.Identity(r.To[0])], mcxml.Private)
	case dial.Type == listenTo:
		r.Type, r.Ambient = mcxml.AmbientListening, mcxml.RemoteInit
	case dial.Type == listenedTo:
		r.Type, r.Ambient = mcxml.AmbientListening, mcxml.LocalInit
	case !slices.Contains(callTypes, dial.Type):
		return r, fmt.Errorf("the type of call %.40q is none of %s", dial.Type, strings.Join(callTypes, ", "))
	}
	return r, r.Check()
}

package mcxml

import (
	"encoding/xml"
	"slices"
)

const (
	affiliationSpace = "urn:3gpp:ns:mcpttPresInfo:1.0"
	aliasSpace       = "urn:3gpp:ns:mcpttPresInfoFA:1.0"
)

// Presence is affiliation in a PIDF body (TS 24.379 clause 9.3.1). Between a
// client and its server the entity is a user, each tuple is a client, and the
// affiliations name groups. Between servers the entity is a group, each tuple
// is a user, and the affiliations name clients.
//
// Functional aliases share the event package (clause 9A.3.1). Between servers
// the entity is then an alias, and each activation names a user.
type Presence struct {
	Entity string
	Tuples []Tuple
	PID    string // ties a NOTIFY to the PUBLISH that caused it
	// Aliases says that the body is about functional aliases.
	Aliases bool
}

// Tuple holds the affiliations or the aliases of one client or one user.
type Tuple struct {
	ID           string
	Affiliations []Affiliation
	Activations  []Activation
	TakeOver     bool // of each alias that another user holds
}

// Activation names a functional alias, or a user who holds one.
type Activation struct {
	Alias, User string
	Status      AliasStatus
}

// AliasStatus is how far an activation has come. A PUBLISH has none.
type AliasStatus string

// The states of a functional alias.
const (
	Activating       AliasStatus = "activating"
	Activated        AliasStatus = "activated"
	Deactivating     AliasStatus = "deactivating"
	TakeOverPossible AliasStatus = "take-over-possible"
)

// Affiliation names a group or a client.
type Affiliation struct {
	Group, Client string
	Status        AffiliationStatus
}

// AffiliationStatus is how far an affiliation has come. A PUBLISH has none.
type AffiliationStatus string

// The states of an affiliation.
const (
	Affiliating   AffiliationStatus = "affiliating"
	Affiliated    AffiliationStatus = "affiliated"
	Deaffiliating AffiliationStatus = "deaffiliating"
)

// ParsePresence reads a PIDF body.
func ParsePresence(data []byte) (Presence, error) {
	root, err := parse(data, "presence")
	if err != nil {
		return Presence{}, err
	}
	var r reader
	p := Presence{
		Entity:  r.id("the entity", root.attr("entity")),
		PID:     r.id("<p-id>", root.child("p-id", affiliationSpace).text()),
		Aliases: root.uses(aliasSpace) || root.declares(aliasSpace) && !root.declares(affiliationSpace) && !root.uses(affiliationSpace),
	}
	for _, element := range root.all("tuple") {
		tuple := Tuple{ID: r.id("a tuple's id", element.attr("id"))}
		for _, a := range element.child("status").all("affiliation", affiliationSpace) {
			tuple.Affiliations = append(tuple.Affiliations, Affiliation{
				Group:  r.id("a group", a.attr("group")),
				Client: r.id("a client", a.attr("client")),
				Status: AffiliationStatus(a.attr("status")),
			})
		}
		for _, a := range element.child("status").all("functionalAlias", aliasSpace) {
			p.Aliases, tuple.Activations = true, append(tuple.Activations, Activation{
				Alias:  r.id("an alias", a.attr("functionalAliasID")),
				User:   r.id("a user", a.attr("user")),
				Status: AliasStatus(a.attr("status")),
			})
		}
		tuple.TakeOver = r.flag("take-over", element.child("status").child("take-over", aliasSpace).text()) == True
		p.Aliases = p.Aliases || tuple.TakeOver
		p.Tuples = append(p.Tuples, tuple)
	}
	if p.Aliases { // which a body without namespaces shows only by its elements
		p.PID = r.id("<p-id-fa>", root.child("p-id-fa", aliasSpace).text())
		for i := range p.Tuples {
			p.Tuples[i].Affiliations = nil
		}
	}
	return p, r.err
}

// declares tells what a document is about when its lists are empty.
func (n *node) declares(space string) bool {
	return slices.ContainsFunc(n.attrs, func(a xml.Attr) bool { return a.Name.Space == "xmlns" && a.Value == space })
}

func (n *node) uses(space string) bool {
	return n.name.Space == space || slices.ContainsFunc(n.children, func(c *node) bool { return c.uses(space) })
}

// Part returns the PIDF body.
func (p Presence) Part() Part {
	prefix, space, pid := "mcpttPI10", affiliationSpace, "p-id"
	if p.Aliases {
		prefix, space, pid = "mcpttPIFA10", aliasSpace, "p-id-fa"
	}
	w := newWriter()
	w.open("presence", "xmlns", "urn:ietf:params:xml:ns:pidf", "xmlns:"+prefix, space, "entity", p.Entity)
	for _, tuple := range p.Tuples {
		w.open("tuple", "id", tuple.ID)
		w.open("status")
		for _, a := range tuple.Affiliations {
			w.open(prefix+":affiliation", "group", a.Group, "client", a.Client, "status", string(a.Status))
			w.close(prefix + ":affiliation")
		}
		for _, a := range tuple.Activations {
			w.open(prefix+":functionalAlias", "functionalAliasID", a.Alias, "user", a.User, "status", string(a.Status))
			w.close(prefix + ":functionalAlias")
		}
		if tuple.TakeOver {
			w.leaf(prefix+":take-over", "true")
		}
		w.close("status", "tuple")
	}
	w.leaf(prefix+":"+pid, p.PID)
	w.close("presence")
	return Part{Type: TypePresence, Data: w.Bytes()}
}

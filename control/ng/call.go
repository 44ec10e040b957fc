package ng

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"mediaproxy/control"
)

const (
	maxParties = 256 // under one Call-ID
	maxTags    = 32  // of forks that share one party
	maxSpent   = 64  // branches remembered after their delete

	// legPrefix begins the name of every leg that we make.
	legPrefix = "ng-"

	// spentTime outlasts a SIP transaction, whose every end may send a delete.
	spentTime = time.Minute
	// offerTime is how long a re-offer can yet be refused: Timer C of RFC 3261.
	offerTime = 3 * time.Minute
)

// call is what we know under one Call-ID, beyond what the plane does. A stored
// one is never changed: a command works on a copy.
type call struct {
	ID text `json:"-"`
	// Name is the call's in the plane. The members of a talk group share it.
	Name     control.CallID   `json:"name"`
	Role     control.Role     `json:"role,omitempty"`  // of a talk group; empty for a relay
	Guest    bool             `json:"guest,omitempty"` // the group is not ours to end
	Priority control.Priority `json:"priority,omitempty"`
	Blocked  bool             `json:"blocked,omitempty"`
	Signal   int64            `json:"signal"` // Unix time of the last offer or answer
	Legs     int              `json:"legs"`   // how many it has had
	Parties  []*party         `json:"parties"`
	Spent    []spent          `json:"spent,omitempty"`
}

// party is one side of a dialog, and a leg in the plane.
type party struct {
	Leg control.LegID `json:"leg"`
	// Tags has the current one last. Forks without a branch share a party.
	Tags   []text `json:"tags,omitempty"`
	Branch text   `json:"branch,omitempty"`
	Label  text   `json:"label,omitempty"`
	// Peer is who it has answered or been answered by; until then, who it was offered with.
	Peer     control.LegID       `json:"peer,omitempty"`
	Answered bool                `json:"answered,omitempty"`
	Blocked  bool                `json:"blocked,omitempty"`
	Settings control.LegSettings `json:"settings,omitzero"`
	Offer    *openOffer          `json:"offer,omitempty"`
	DeleteAt time.Time           `json:"delete_at,omitzero"`
}

// openOffer is a party's offer within a dialog, until it is answered or refused.
type openOffer struct {
	To     control.LegID `json:"to"`
	Branch text          `json:"branch,omitempty"`
	Since  time.Time     `json:"since"`
	// Crossed says that another offer has taken its place in the plane. If it is
	// answered all the same, its SDP is offered again.
	Crossed bool `json:"crossed,omitempty"`
	SDP     text `json:"sdp"`
	// Rivals are the earlier offers of forks that share the party, in their 18x or 200.
	Rivals []rivalOffer `json:"rivals,omitempty"`
	// Settings and Priority are what a refusal goes back to.
	Settings control.LegSettings `json:"settings,omitzero"`
	Priority control.Priority    `json:"priority,omitempty"`
}

type rivalOffer struct {
	Tag      text   `json:"tag"`
	SDP      text   `json:"sdp"`
	SourceIP string `json:"source_ip,omitempty"`
}

// spent is a branch that has had its delete. A second must not end the call.
type spent struct {
	Branch text      `json:"branch"`
	At     time.Time `json:"at"`
}

func (c *call) clone() *call {
	next, parties := *c, make([]party, len(c.Parties))
	next.Parties = make([]*party, len(c.Parties))
	for i, p := range c.Parties {
		parties[i] = *p
		next.Parties[i] = &parties[i]
	}
	return &next
}

func (c *call) hosted() bool { return c.Role != "" }

// planeName is the Call-ID itself, where the plane allows that for a name.
func planeName(id text) control.CallID {
	if s := string(id); len(s) <= control.MaxName && utf8.ValidString(s) && !strings.ContainsFunc(s, unicode.IsControl) {
		return control.CallID(s)
	}
	return control.CallID(legPrefix + digest(string(id)))
}

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return hex.EncodeToString(sum[:10])
}

// add makes a party. In a talk group its leg needs a name that no other Call-ID gives.
func (c *call) add(tag, branch text) (*party, error) {
	if len(c.Parties) == maxParties {
		return nil, fmt.Errorf("the limit of %d parties under one call-id is reached", maxParties)
	}
	c.Legs++
	p := &party{Leg: control.LegID(legPrefix + strconv.Itoa(c.Legs)), Branch: branch.clone()}
	if c.hosted() {
		p.Leg = control.LegID(legPrefix + digest(fmt.Sprintf("%q %d", c.ID, c.Legs)))
	}
	c.name(p, tag)
	c.Parties = append(c.Parties, p)
	return p, nil
}

// name makes a tag the party's current one, and no other's.
func (c *call) name(p *party, tag text) {
	if tag == "" || p.tag() == tag {
		return
	}
	if holder := c.tagged(tag); holder != nil {
		holder.untag(tag)
	}
	p.Tags = append(slices.Clip(p.Tags[max(0, len(p.Tags)+1-maxTags):]), tag.clone())
}

func (p *party) untag(tag text) {
	p.Tags = slices.DeleteFunc(slices.Clone(p.Tags), func(t text) bool { return t == tag })
}

func (p *party) tag() text {
	if len(p.Tags) == 0 {
		return ""
	}
	return p.Tags[len(p.Tags)-1]
}

func (c *call) find(match func(*party) bool) *party {
	if i := slices.IndexFunc(c.Parties, match); i >= 0 {
		return c.Parties[i]
	}
	return nil
}

func (c *call) leg(name control.LegID) *party {
	return c.find(func(p *party) bool { return p.Leg == name })
}

func (c *call) tagged(tag text) *party {
	return c.find(func(p *party) bool { return slices.Contains(p.Tags, tag) })
}

// fork returns the far side that an offer with that branch made. With no
// offerer, any will do.
func (c *call) fork(offerer *party, branch text) *party {
	return c.find(func(p *party) bool {
		return branch != "" && p.Branch == branch && (offerer == nil || p.Peer == offerer.Leg)
	})
}

// untagged returns a far side of the offerer that has not said who it is.
func (c *call) untagged(offerer *party) *party {
	return c.find(func(p *party) bool { return len(p.Tags) == 0 && p.Peer == offerer.Leg })
}

func linked(a, b *party) bool { return a != b && (a.Peer == b.Leg || b.Peer == a.Leg) }

// remove takes parties out, and with them those who are left alone.
func (c *call) remove(gone func(*party) bool) {
	c.Parties = slices.DeleteFunc(c.Parties, gone)
	if c.hosted() {
		return
	}
	for _, p := range c.Parties {
		if c.leg(p.Peer) != nil {
			continue
		}
		// As the plane does, it falls back on the last fork that has answered.
		p.Peer = ""
		for _, fork := range c.Parties {
			if fork.Peer == p.Leg && (p.Peer == "" || fork.Answered) {
				p.Peer = fork.Leg
			}
		}
	}
	c.Parties = slices.DeleteFunc(c.Parties, func(p *party) bool { return p.Peer == "" })
}

func (c *call) spend(branch text, now time.Time) {
	if branch != "" {
		c.Spent = append(slices.Clip(c.Spent[max(0, len(c.Spent)+1-maxSpent):]), spent{branch.clone(), now})
	}
}

func (c *call) isSpent(branch text, now time.Time) bool {
	return slices.ContainsFunc(c.Spent, func(s spent) bool { return s.Branch == branch && now.Sub(s.At) < spentTime })
}

// settings are the party's as the plane has them.
func (c *call) settings(p *party) control.LegSettings {
	s := p.Settings
	s.Blocked = c.Blocked || p.Blocked
	return s
}

// nextDelete returns when a party is next due to go, or the zero time.
func (c *call) nextDelete() (at time.Time) {
	for _, p := range c.Parties {
		if !p.DeleteAt.IsZero() && (at.IsZero() || p.DeleteAt.Before(at)) {
			at = p.DeleteAt
		}
	}
	return at
}

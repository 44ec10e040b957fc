package plane

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/floorpolicy"
)

func checkName(what, name string) error {
	if name == "" {
		return refuse(control.ErrInvalid, "the %s has no name", what)
	}
	if err := checkText("the "+what+"'s name", name, control.MaxName); err != nil {
		return invalid(err)
	}
	return nil
}

func checkText(field, text string, limit int) error {
	switch {
	case len(text) > limit:
		return fmt.Errorf("%s is longer than %d bytes", field, limit)
	case !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl):
		return fmt.Errorf("%s must be UTF-8 without control characters", field)
	}
	return nil
}

// checkChoice allows the empty value too, which stands for the default.
func checkChoice[T ~string](field string, value T, choices ...T) error {
	if value == "" || slices.Contains(choices, value) {
		return nil
	}
	return fmt.Errorf("%s must be one of %q, not %.40q", field, choices, value)
}

func checkPriority(field string, p control.Priority) error {
	return checkChoice(field, p, priorities...)
}

var roles = []control.Role{control.Participating, control.Controlling, control.NonControlling}

// configureCall applies a call's own settings.
func (t *change) configureCall(s control.CallSettings) error {
	c := t.call
	if err := errors.Join(
		checkChoice("role", s.Role, roles...),
		checkPriority("priority", s.Priority),
	); err != nil {
		return invalid(err)
	}
	if s.Role != "" && s.Role != c.Role {
		if slices.ContainsFunc(c.legs, func(l *leg) bool { return l.negotiates() }) {
			return refuse(control.ErrConflict, "role: call %q is %s and has exchanged SDP, so it cannot become %s", c.Name, c.Role, s.Role)
		}
		if c.Untouched {
			return refuse(control.ErrConflict, "role: call %q is relayed untouched, so it cannot become %s", c.Name, s.Role)
		}
		c.Role, c.hosting = s.Role, &noHosting
	}
	if s.Priority != "" {
		c.Priority = s.Priority
	}
	if s.Floor != nil && *s.Floor != c.Policy {
		c.hosting = new(*c.hosting)
		c.Policy = *s.Floor
		c.Policy.T3 = clonePointer(c.Policy.T3)
	}
	if c.relays() && c.Policy != (control.FloorPolicy{}) {
		return refuse(control.ErrInvalid, "floor: a participating call relays floor control and has no policy; set role to controlling")
	}
	if field, problem := floorpolicy.Fault(c.Policy); field != "" {
		return refuse(control.ErrInvalid, "floor.%s %s", field, problem)
	}
	return nil
}

// configureLeg creates a leg or replaces its settings.
func (t *change) configureLeg(name control.LegID, s control.LegSettings) error {
	l, err := t.ensureLeg(name)
	if err != nil {
		return err
	}
	if l.PES != nil {
		s = l.PES.lend(settings{LegSettings: s}).LegSettings
	}
	if err := t.configure(l, s); err != nil {
		return refuse(control.ErrInvalid, "leg %q: %v", name, err)
	}
	return nil
}

// configure gives settings to a leg that is being edited.
func (t *change) configure(l *leg, s control.LegSettings) error {
	sourceIP, err := t.checkLeg(l, s)
	if err == nil && s.FloorKey != nil {
		err = t.rekey(l, *s.FloorKey)
	}
	if err == nil {
		err = t.leaveUntouched(s.Untouched)
	}
	if err != nil {
		return err
	}
	l.User, s.User, s.FloorKey = s.User, "", nil
	l.Settings = t.call.share(settings{LegSettings: s, Source: sourceIP})
	t.unlearn(l)
	return nil
}

// leaveUntouched lets one leg's setting hold for its whole call, and for good.
func (t *change) leaveUntouched(wanted bool) error {
	c := t.call
	switch {
	case !wanted && !c.Untouched:
		return nil
	case !c.relays():
		return errors.New("untouched needs a participating call")
	case slices.ContainsFunc(c.legs, func(l *leg) bool { return l.Keys != nil || l.PES != nil }):
		return errors.New("a call that is relayed untouched can have no floor_key and no session")
	case !c.Untouched && slices.ContainsFunc(c.legs, func(l *leg) bool { return l.negotiates() }):
		return errors.New("untouched must be set before the call's first offer")
	}
	c.Untouched = true
	return nil
}

// readSettings reads what share has written.
func readSettings(stored string) (s *settings, err error) {
	s = &settings{stored: stored}
	if err = json.Unmarshal([]byte(stored), &s.LegSettings); err == nil && s.SourceIP != "" {
		s.Source, err = netip.ParseAddr(s.SourceIP)
		s.Source = s.Source.Unmap()
	}
	return s, err
}

// share returns settings like s, which the newest legs of a group mostly have.
func (c *call) share(s settings) *settings {
	candidates := []*settings{&plainSettings, &multiplexSettings}
	for _, l := range c.legs[max(0, len(c.legs)-4):] {
		candidates = append(candidates, l.Settings)
	}
	for _, old := range candidates {
		like := s
		if samePointee(s.MaxPriority, old.MaxPriority) && samePointee(s.Acks, old.Acks) {
			if like.MaxPriority, like.Acks, like.stored = old.MaxPriority, old.Acks, old.stored; like == *old {
				return old
			}
		}
	}
	s.MaxPriority, s.Acks = clonePointer(s.MaxPriority), clonePointer(s.Acks)
	stored, _ := json.Marshal(&s.LegSettings) // plain data never fails
	s.stored = string(stored)
	return new(s)
}

func samePointee[T comparable](a, b *T) bool { return a == b || a != nil && b != nil && *a == *b }

func (t *change) checkLeg(l *leg, s control.LegSettings) (sourceIP netip.Addr, err error) {
	if err := errors.Join(
		checkChoice("family", s.Family, control.IP4, control.IP6),
		checkChoice("latch", s.Latch, control.LatchPort, control.LatchOff, control.LatchAsymmetric, control.LatchRoam),
		checkChoice("hears", s.Hears, control.HearBoth, control.HearOverriding, control.HearOverridden),
		checkPriority("entitlement", s.Entitlement),
		checkText("user", s.User, control.MaxIdentity),
		checkText("alias", s.Alias, control.MaxIdentity),
		checkText("participant_type", s.ParticipantType, maxParticipantType),
		checkText("interface", s.Interface, control.MaxName),
	); err != nil {
		return sourceIP, err
	}
	if _, err := t.plane.pickInterface(s.Interface, s.Family); err != nil {
		return sourceIP, fmt.Errorf("interface and family: %w", err)
	}
	if err := t.checkUpstream(l, s.Upstream); err != nil {
		return sourceIP, err
	}
	if s.SourceIP == "" {
		return sourceIP, nil
	}
	sourceIP, err = netip.ParseAddr(s.SourceIP)
	if sourceIP = sourceIP.Unmap(); err != nil || sourceIP.IsUnspecified() || sourceIP.IsMulticast() || sourceIP.Zone() != "" {
		return sourceIP, fmt.Errorf("source_ip must be a unicast IP address, not %.60q", s.SourceIP)
	}
	return sourceIP, nil
}

// maxParticipantType leaves room in Track Info for the references.
const maxParticipantType = 64

func (t *change) checkUpstream(l *leg, upstream bool) error {
	switch {
	case upstream == l.Settings.Upstream:
	case l.Agreed != nil:
		return errors.New("upstream cannot change once the leg is established")
	case upstream && t.call.Role != control.NonControlling:
		return errors.New("upstream needs a non-controlling call")
	case upstream && t.call.upstream() != nil:
		return fmt.Errorf("upstream is already set on leg %q", t.call.upstream().Name)
	}
	return nil
}

func (c *call) upstream() *leg {
	if i := slices.IndexFunc(c.legs, func(l *leg) bool { return l.Settings.Upstream }); i >= 0 {
		return c.legs[i]
	}
	return nil
}

func clonePointer[T any](p *T) *T {
	if p == nil {
		return nil
	}
	return new(*p)
}

func (c *callRecord) floorPolicy() floor.Policy { return floorpolicy.Of(c.Policy, c.Priority) }

package ng

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/sdp"
)

// sdpGrowth is more than our addresses, ports and a reply's other keys add to SDP.
const sdpGrowth = 4096

// negotiate is what offer and answer have in common.
func (s *Server) negotiate(r *request, w *reply, exchange func(*Server, *request) (string, error)) error {
	switch {
	case r.fragment: // trickled ICE candidates, which we would remove
		return nil
	case r.fault != nil:
		return r.fault
	case r.sdp == "" && !r.invite:
		return errNoSDP
	case r.callID == "":
		return errNoCallID
	case r.fromTag == "":
		return errNoFromTag
	case len(w.bytes)+len(r.sdp)+3*strings.Count(r.sdp, "\n")+sdpGrowth > maxDatagram:
		return fmt.Errorf("the reply to %d bytes of SDP might not fit a datagram", len(r.sdp))
	case r.loopProtect && strings.Contains(r.sdp, s.loopMark):
		w.key("sdp").text(r.sdp)
		return nil
	}
	out, err := exchange(s, r)
	if err != nil {
		if _, fault := sdp.Parse(r.sdp); fault != nil && !r.invite && !errors.Is(err, errUnknownCall) {
			return fmt.Errorf("%w: %w", errBadSDP, fault)
		}
		return err
	}
	w.key("sdp").text(r.finish(out, s.loopMark))
	return nil
}

// face puts a party on the interface with that name.
func (s *Server) face(r *request, p *party, name string) error {
	if name == "" {
		return nil
	}
	addr, _ := netip.ParseAddr(name)
	switch {
	case slices.ContainsFunc(s.interfaces, func(i control.Interface) bool {
		return i.Name == name || addr.IsValid() && (i.Address == addr.String() || i.Advertised == addr.String())
	}):
		p.Settings.Interface = strings.Clone(name)
	case name == "default": // rtpengine's name for an interface that has none
	case !slices.ContainsFunc(s.interfaces, func(i control.Interface) bool { return i.Name != s.interfaces[0].Name }):
		r.warning = fmt.Sprintf("the proxy has no interface %.40q, and used its only one", name)
	default:
		return fmt.Errorf("direction: the proxy has no interface %.40q", name)
	}
	return nil
}

// take notes what a request says of the party whose SDP it has, and returns that SDP.
func (t *change) take(r *request, p *party, text string) string {
	t.Signal, p.DeleteAt = t.now.Unix(), time.Time{}
	t.Priority = cmp.Or(control.Priority(strings.Clone(string(r.priority))), t.Priority)
	p.Label = cmp.Or(r.label.clone(), p.Label)
	p.Settings.Latch = cmp.Or(r.latch, p.Settings.Latch)
	r.describe(&p.Settings)
	return r.locate(p, text)
}

// relay makes an offer, in place of any that it crosses. No command withdraws
// an offer, so one that was refused may still be there.
func (t *change) relay(from, to *party, offer string) (string, error) {
	out, err := t.media.Offer(t.ctx, t.Name, from.Leg, offer, to.Leg)
	if !errors.Is(err, control.ErrConflict) || t.before == nil {
		return out, err
	}
	for _, p := range t.Parties {
		if p != from && p.Offer != nil {
			p.Offer = new(*p.Offer)
			p.Offer.Crossed = true
		}
	}
	for _, p := range [...]*party{from, to} {
		if err := t.media.Rollback(t.ctx, t.Name, p.Leg); err != nil && !errors.Is(err, control.ErrNotFound) {
			return "", err
		}
	}
	return t.media.Offer(t.ctx, t.Name, from.Leg, offer, to.Leg)
}

// refusal marks a limit as one that another server may not have. That is so
// only for a new call: the modules keep a known one on its server.
func (t *change) refusal(err error) error {
	if errors.Is(err, control.ErrFull) && t.before == nil && t.groups[t.Name] == nil {
		return overload{err}
	}
	return err
}

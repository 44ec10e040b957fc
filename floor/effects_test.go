package floor

import (
	"fmt"
	"slices"
	"strings"
)

// flush writes down the effects of the latest call into the machine.
func (s *stage) flush() {
	if routes := s.describeRoutes(); routes != s.routes {
		if s.routes = routes; s.handset != nil {
			s.print("state %s", routes)
		} else if s.print("route %s", routes); !s.out.Rerouted {
			panic("the routes changed without Rerouted")
		}
	}
	for _, p := range s.out.Packets {
		s.print("%s < %s", s.names[p.To], describe(p.Message))
		s.sent = append(s.sent, slices.Clone(p.Message))
	}
	for _, e := range s.out.Events {
		text := "event " + string(e.Kind)
		for _, detail := range []string{
			e.User, fmt.Sprint("cause=", e.Cause), fmt.Sprint("position=", e.Position), "ending=" + string(e.Ending),
		} {
			if detail != "" && !strings.HasSuffix(detail, "=0") && !strings.HasSuffix(detail, "=") {
				text += " " + detail
			}
		}
		s.print("%s", text)
	}
	s.out.Reset()
}

// describeRoutes says where speech goes, or for a handset, its state and whom it hears.
func (s *stage) describeRoutes() string {
	if p := s.handset; p != nil {
		text := string(p.State())
		if ssrc, ok := p.Talking(); ok {
			text += fmt.Sprint(" ssrc=", ssrc)
		}
		for _, k := range p.AppendTalkers(nil) {
			text += fmt.Sprint(" hears=", k.SSRC)
		}
		return text
	}
	var routes []string
	for _, k := range s.arbiter.AppendTalkers(nil) {
		text := fmt.Sprintf("%s/%d to", s.names[k.Member], k.SSRC)
		for id, name := range s.names {
			if s.arbiter.Hears(MemberID(id), k) {
				text += " " + name
			}
		}
		if strings.HasSuffix(text, " to") {
			text += " nobody"
		}
		routes = append(routes, text)
	}
	if len(routes) == 0 {
		return "none"
	}
	return strings.Join(routes, "; ")
}

func (s *stage) show(snap Snapshot) {
	text := "floor " + string(snap.State)
	for _, k := range snap.Talkers {
		text += fmt.Sprintf(" talker=%s/%d", k.User, k.Priority)
	}
	for _, w := range snap.Queue {
		text += fmt.Sprintf(" waiting=%s/%d", w.User, w.Priority)
	}
	s.print("%s", text)
}

func (s *stage) check(err error) {
	if err != nil {
		s.print("refused: %s", strings.TrimPrefix(err.Error(), "floor: "))
	}
}

func (s *stage) print(format string, args ...any) {
	if s.now.After(s.began) {
		format = "+" + s.now.Sub(s.began).String() + " " + format
	}
	if !s.hidden {
		s.lines = append(s.lines, "  "+fmt.Sprintf(format, args...))
	}
}

package demo

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/kms"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/launch"
	"mediaproxy/internal/speech"
)

// strayWait is how long a packet that nobody is owed has to turn up.
const strayWait = 100 * time.Millisecond

// show is the cast of the scenes, and what they need.
type show struct {
	*stage
	codec    handset.Codec // of every voice
	voice    func(pitch int) *speech.Clip
	out      io.Writer
	patience time.Duration // for anything that should happen at once

	keyServer *kms.Server
	began     time.Time // of the present scene
	users     []*user
	closers   []func()
}

// user is a handset, and what it ought to hear.
type user struct {
	*handset.Handset
	name  string
	alias string // under which it talks
	pitch int
	due   []share

	// Only a user of SIP has these.
	phone *phone
	call  *labclient.Call
}

func (u *user) id() string { return launch.ID(u.name) }

func (s *show) newUser(name string) (*user, error) {
	h, err := handset.New(s.peers, s.peersIP, s.codec)
	if err != nil {
		return nil, fmt.Errorf("open %s's handset: %w", name, err)
	}
	s.closers = append(s.closers, h.Close)
	return s.cast(name, h), nil
}

func (s *show) cast(name string, h *handset.Handset) *user {
	u := &user{Handset: h, name: name, pitch: len(s.users)}
	s.users = append(s.users, u)
	return u
}

func (s *show) close() {
	for _, f := range s.closers {
		f()
	}
}

func (s *show) scene(title string) {
	fmt.Fprintf(s.out, "\n%s\n", title)
	s.began = time.Now()
}

func (s *show) tell(format string, args ...any) {
	fmt.Fprintf(s.out, "  %5.2f s  %s\n", time.Since(s.began).Seconds(), fmt.Sprintf(format, args...))
}

// await waits for each user's next event of a kind, and returns the last one's.
func (s *show) await(ctx context.Context, kind floor.EventKind, users ...*user) (event floor.Event, err error) {
	ctx, cancel := context.WithTimeout(ctx, s.patience)
	defer cancel()
	for _, u := range users {
		if event, err = u.Await(ctx, kind); err != nil {
			return event, fmt.Errorf("%s: %w", u.name, err)
		}
	}
	return event, nil
}

// seize presses the button and waits for the floor.
func (s *show) seize(ctx context.Context, talker *user, listeners ...*user) (*burst, error) {
	if err := talker.Press(floor.Press{}); err != nil {
		return nil, fmt.Errorf("%s cannot ask for the floor: %w", talker.name, err)
	}
	return s.granted(ctx, talker, listeners...)
}

// granted waits until the talker has the floor and each listener knows of it,
// and makes the burst their due.
func (s *show) granted(ctx context.Context, talker *user, listeners ...*user) (*burst, error) {
	grant, err := s.await(ctx, floor.EventGranted, talker)
	if err != nil {
		return nil, err
	}
	b := &burst{talker: talker, ssrc: grant.SSRC}
	for _, u := range listeners {
		if _, err := s.listen(ctx, u, b); err != nil {
			return nil, err
		}
	}
	return b, nil
}

// listen checks a listener's Floor Taken, and makes the burst its due from then
// on. It returns how many packets went before.
func (s *show) listen(ctx context.Context, u *user, b *burst) (missed int, err error) {
	taken, err := s.await(ctx, floor.EventTaken, u)
	if err != nil {
		return 0, err
	}
	if taken.User != b.talker.id() || taken.SSRC != b.ssrc {
		return 0, fmt.Errorf("%s was told that %q talks with SSRC %08x, but it is %s with %08x", u.name, taken.User, taken.SSRC, b.talker.id(), b.ssrc)
	}
	if b.talker.alias != "" && taken.Alias != b.talker.alias {
		return 0, fmt.Errorf("%s was told that %s talks as %q, not as %s", u.name, b.talker.name, taken.Alias, b.talker.alias)
	}
	missed = len(b.sent())
	u.due = append(u.due, share{b, missed})
	return missed, nil
}

// settle waits for the speech that is on its way to these users.
func (s *show) settle(users []*user) {
	waiting := func(u *user) bool { return u.audit().lost > 0 }
	for deadline := time.Now().Add(s.patience / 5); slices.ContainsFunc(users, waiting) && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
	}
	time.Sleep(strayWait)
}

func (u *user) audit() tally { return audit(u.due, u.Heard()) }

func auditAll(users []*user) (sum tally) {
	for _, u := range users {
		sum.add(u.audit())
	}
	return sum
}

package standby

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"mediaproxy/internal/state"
)

func TestTheAddressMovesAndTheLastOwnerIsFenced(t *testing.T) {
	d, want := newDaemon(t), model{}
	a := d.host(true).standBy()
	first := a.term()
	for i := range 3 * pageLength {
		want.write(first, fmt.Sprint(i), "before the standby \x00\xff")
	}
	b := d.host(false).standBy()
	b.reports(Following)
	want.write(first, "1", "-")
	want.write(first, "2", "")
	if first.Settle(); first.Health() == nil && d.HExists(t.Context(), prefix+"records", "\x04call1").Val() {
		t.Error("Settle has returned before Redis had the change")
	}
	confirmed(t, first)

	b.hold(true)
	second := b.term()
	want.check(t, second)
	confirmed(t, second)
	model{}.write(first, "too late", "x")
	ended(t, first)
	if !errors.Is(first.Health(), state.ErrDeposed) || !errors.Is(first.Admit(), state.ErrDeposed) {
		t.Errorf("the fenced term says %v", first.Health())
	}

	// Both have the address now, and the calls stay where they are.
	a.standBy()
	for i := range 3 {
		want.write(second, "second", fmt.Sprint(i))
		confirmed(t, second)
		a.follows(d)
	}
	b.hold(false)
	ended(t, second)
	want.check(t, a.term())
}

func TestRedisLosesWhatItHad(t *testing.T) {
	for name, mishap := range map[string]func(context.Context, *daemon, func()){
		"it restarts empty": func(_ context.Context, d *daemon, change func()) {
			d.process.Kill()
			change()
			d.start()
		},
		"it restarts from an old file": func(ctx context.Context, d *daemon, change func()) {
			d.Save(ctx)
			change()
			d.process.Kill()
			d.start()
		},
		"it evicts the records": func(ctx context.Context, d *daemon, change func()) { change(); d.Del(ctx, prefix+"records") },
		"it evicts the head":    func(ctx context.Context, d *daemon, change func()) { change(); d.Del(ctx, prefix+"head") },
		"it is full for a time": func(ctx context.Context, d *daemon, change func()) {
			d.ConfigSet(ctx, "maxmemory", "1")
			change()
			d.ConfigSet(ctx, "maxmemory", "0")
		},
	} {
		t.Run(name, func(t *testing.T) {
			d, want := newDaemon(t), model{}
			term, b := d.host(true).standBy().term(), d.host(false).standBy()
			want.write(term, "kept", "1")
			want.write(term, "deleted", "1")
			confirmed(t, term)
			mishap(t.Context(), d, func() {
				want.write(term, "deleted", "-")
				want.write(term, "new", "2")
				term.Settle()
				must(t, term.Admit())
			})
			await(t, "Redis has the records again", func() bool {
				return d.HExists(t.Context(), prefix+"records", "\x04callnew").Val() && d.HGet(t.Context(), prefix+"head", "count").Val() == "3"
			})
			b.follows(d)
			b.cable.cut.Store(true) // so this is from its own copy
			b.hold(true)
			want.check(t, b.term())
		})
	}
}

func TestLostAnswersLoseNoChange(t *testing.T) {
	d, want, r := newDaemon(t), model{}, rand.New(rand.NewPCG(1, 1))
	a, b := d.host(true).standBy(), d.host(false).standBy()
	term := a.term()
	for i := range 600 {
		want.write(term, fmt.Sprint(r.IntN(50)), []string{"-", fmt.Sprint(i)}[r.IntN(2)])
		if term.Settle(); i%100 == 50 {
			a.cable.deaf.Store(true)
			b.cable.deaf.Store(true)
		} else if i%100 == 99 {
			confirmed(t, term)
		}
	}
	b.hold(true)
	want.check(t, b.term())
}

func TestALongOutageTakesBoundedMemory(t *testing.T) {
	d, want := newDaemon(t), model{}
	a := d.host(true).standBy()
	term := a.term()
	a.cable.cut.Store(true)
	await(t, "Health says so", func() bool { return term.Health() != nil })
	for i := range maxPending + 100 {
		want.write(term, fmt.Sprint(i), "x")
		want.write(term, fmt.Sprint(i-700), "-")
	}
	term.mu.Lock()
	if len(term.pending) > maxPending {
		t.Errorf("%d changes wait", len(term.pending))
	}
	term.mu.Unlock()
	a.cable.cut.Store(false)
	confirmed(t, term)
	term.Close()
	want.check(t, d.host(true).standBy().term())
}

// A standby that is cut off hears no advertisements, and so gets the address too.
func TestAHostThatWasCutOffYields(t *testing.T) {
	d, want := newDaemon(t), model{}
	owner, b := d.host(true).standBy().term(), d.host(false).standBy()
	b.follows(d)
	b.cable.cut.Store(true)
	b.reports(Stale)
	b.hold(true)
	lonely := b.term()
	model{}.write(lonely, "imagined", "x")
	want.write(owner, "true", "x")
	confirmed(t, owner)
	b.cable.cut.Store(false)
	ended(t, lonely)
	b.standBy().follows(d)
	owner.Close()
	want.check(t, b.term())
}

func TestATakeoverWithoutRedisStands(t *testing.T) {
	d, want := newDaemon(t), model{}
	a, b := d.host(true).standBy(), d.host(false).standBy()
	first := a.term()
	want.write(first, "first", "x")
	confirmed(t, first)
	b.follows(d)
	a.cable.cut.Store(true)
	b.cable.cut.Store(true)
	await(t, "the first is cut off", func() bool { return first.Health() != nil })
	b.hold(true)
	second := b.term()
	want.write(second, "second", "x")
	b.cable.cut.Store(false)
	confirmed(t, second)
	// The first comes back when the second has just let go, and must not bring back its old calls.
	second.Close()
	a.cable.cut.Store(false)
	ended(t, first)
	want.check(t, a.standBy().term())
}

func TestAStartWaitsForRedisButNotForItsOwnLease(t *testing.T) {
	d := newDaemon(t)
	// Format 1, as the first release wrote it. Every later one must read this.
	d.HSet(t.Context(), prefix+"records", "\x04callc1", "one")
	d.HSet(t.Context(), prefix+"head", "format", "1", "epoch", "7", "at", "7-3", "count", "1", "seat", "ours")
	a := d.host(true)
	a.cfg.Seat = "ours"
	a.cable.cut.Store(true)
	a.standBy().reports(Unread)
	beat := func() { d.HSet(t.Context(), prefix+"head", "beat", time.Now().UnixMilli()) }
	beat()
	a.cable.cut.Store(false)
	await(t, "it serves", func() bool { beat(); return len(a.terms) > 0 })
	model{"c1": "one"}.check(t, a.term())
}

func TestWhatCannotBeReadIsLeftAlone(t *testing.T) {
	d := newDaemon(t)
	for _, c := range []struct {
		command []any
		want    error
	}{
		{[]any{"HSET", prefix + "head", "format", "2"}, ErrNewer},
		{[]any{"HSET", prefix + "head", "colour", "red"}, ErrDamaged},
		{[]any{"HSET", prefix + "head", "format", "1", "at", "nowhere"}, ErrDamaged},
		{[]any{"HSET", prefix + "head", "format", "1", "count", "5"}, ErrDamaged},
		{[]any{"HSET", prefix + "records", "a", "b"}, ErrDamaged},
		{[]any{"SET", prefix + "head", "text"}, ErrDamaged},
		{[]any{"SET", prefix + "changes", "text"}, ErrDamaged},
	} {
		for _, held := range []bool{true, false} {
			must(t, errors.Join(d.FlushAll(t.Context()).Err(), d.Do(t.Context(), c.command...).Err()))
			before := d.Dump(t.Context(), c.command[1].(string)).Val()
			if _, err := d.host(held).Await(t.Context()); !errors.Is(err, c.want) || !strings.Contains(err.Error(), prefix) {
				t.Errorf("%v: got %v", c.command, err)
			}
			if d.DBSize(t.Context()).Val() != 1 || d.Dump(t.Context(), c.command[1].(string)).Val() != before {
				t.Errorf("%v: Redis has been written to", c.command)
			}
		}
	}
}

func TestNoErrorShowsThePassword(t *testing.T) {
	h := newDaemon(t).host(true)
	untrusted := httptest.NewUnstartedServer(nil)
	untrusted.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	untrusted.StartTLS()
	defer untrusted.Close()
	at := h.cable.Addr().String()
	for url, want := range map[string]string{
		"redis://:s3cret@" + at:            "WRONGPASS",
		"redis://" + at:                    "NOAUTH",
		"redis://:s3cret%zz@" + at:         "not of the form",
		"redis://127.0.0.1:1#s3cret@" + at: "not of the form",
		"redis://:s3/cret@" + at:           "not of the form",
		"redis://" + at + "/s3cret":        "not of the form",
		"redis://" + at + "?s3cret=1":      "not of the form",

		"rediss://:s3cret@" + untrusted.Listener.Addr().String(): "certificate",
	} {
		cfg := h.cfg
		cfg.URL = url
		n, err := New(cfg)
		if err == nil {
			_, err = n.Await(t.Context())
		}
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "cret") {
			t.Errorf("%s: got %v, want %q", url, err, want)
		}
	}
}

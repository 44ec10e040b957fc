// Package demo shows the proxy at work: simulated handsets make calls through a
// real proxy process, and every packet that they hear is checked.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"mediaproxy/control"
	"mediaproxy/control/sip"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/speech"
)

// Options describe a demo.
type Options struct {
	Program string    // the mediaproxy binary
	Speech  string    // a WAV file or a capture that the handsets send; empty for synthesised speech
	Out     io.Writer `json:"-"`
}

// Run tells the story to Out. It returns nil only if everything that it tells
// of happened, and every listener heard exactly what it should have.
func Run(ctx context.Context, o Options) error {
	if !hosts.NeedsGuest() {
		return perform(ctx, o, func(service sip.Config) (*stage, error) { return openStage(ctx, o.Program, service) })
	}
	began, err := runSplit(ctx, o)
	if began {
		return err
	}
	return perform(ctx, o, func(service sip.Config) (*stage, error) { return fallBack(ctx, o.Program, service, err) })
}

func perform(ctx context.Context, o Options, open func(sip.Config) (*stage, error)) error {
	s := &show{out: o.Out, voice: speech.Hum, patience: 10 * time.Second}
	source := "synthesised G.711, a pitch for each talker"
	if o.Speech != "" {
		c, err := speech.Load(o.Speech)
		if err != nil {
			return fmt.Errorf("speech from %s: %w", o.Speech, err)
		}
		source = c.String() + " from " + o.Speech
		// Only signalling would name a dynamic payload type, but the proxy decodes
		// nothing, and any name will do.
		if c.Codec.Name == "" {
			c.Codec.Name, c.Codec.Rate = "X-CAPTURED", 8000
		}
		s.voice = func(int) *speech.Clip { return c }
	}
	s.codec = s.voice(0).Codec
	keyFile, remove, err := s.keyProxy()
	if err != nil {
		return fmt.Errorf("write the proxy's keys: %w", err)
	}
	service := withPrivateCalls(fireCrew(s.codec))
	service.Protection.KeyFile = keyFile
	st, err := open(service)
	if remove(); err != nil {
		return err
	}
	defer st.close()
	s.stage = st
	defer s.close()

	fmt.Fprintf(o.Out, "Proxy:  %s\nSpeech: %s\n", st.description, source)
	for _, scene := range []func(context.Context) error{s.talkGroup, s.sessions, s.protection, s.manyCalls} {
		if err := scene(ctx); err != nil {
			return err
		}
	}
	status, err := st.proxy.Status(ctx)
	if err != nil {
		return err
	}
	return summarise(o.Out, status, auditAll(s.users), st.kernel)
}

func summarise(out io.Writer, status control.Status, t tally, kernel bool) error {
	fmt.Fprintf(out, "\nSummary\n")
	fmt.Fprintf(out, "  calls    %d, with %d legs\n", status.Calls, status.Legs)
	fmt.Fprintf(out, "  ports    %d\n", status.Ports)
	fmt.Fprintf(out, "  packets  %d forwarded by the kernel, %d by Go\n", status.Packets.Kernel, status.Packets.User)
	fmt.Fprintf(out, "  speech   %s\n", t)
	for _, reason := range slices.Sorted(maps.Keys(status.Drops)) {
		if n := status.Drops[reason]; n > 0 {
			fmt.Fprintf(out, "  dropped  %d as %s\n", n, reason)
		}
	}
	if err := t.err(); err != nil {
		return err
	}
	if kernel && status.Packets.Kernel == 0 {
		return errors.New("the kernel path was on, but forwarded nothing")
	}
	_, err := fmt.Fprintln(out, "All was right.")
	return err
}

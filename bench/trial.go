package bench

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/netip"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/launch"
)

// requestLimit is how long a relay may take over one request.
const requestLimit = 10 * time.Second

// network is the simulated peers, and their way to the relay.
type network interface {
	// newPeer returns the addresses of a peer whose speech is only counted.
	// Floor messages to a group's listener stay out of that count.
	newPeer(listener bool) (audio, channel netip.AddrPort)
	// listen opens a socket for a peer that reads. What it gets is not counted.
	listen() (*socket, error)
	// tell sends one datagram from a peer.
	tell(from, to netip.AddrPort, datagram []byte) error
	// offer sends the streams' packets in turn, at the schedule's rate.
	offer(ctx context.Context, s *schedule) (offered, error)
	// count returns how many packets have reached the counted peers, and how
	// many more their own sockets had no room for.
	count() (delivered, overflow uint64, err error)
	// capture shows what reaches the counted peers, until it is stopped.
	capture() (next func(wait time.Duration) (*arrival, error), stop func(), err error)
	close()
}

// negotiator is the part of control.API that rtpengine has too.
type negotiator interface {
	Offer(ctx context.Context, call control.CallID, leg control.LegID, sdp string, to control.LegID) (string, error)
	Answer(ctx context.Context, call control.CallID, leg control.LegID, sdp string) (string, error)
	DeleteCall(ctx context.Context, call control.CallID) error
}

// forwarder is a bare relay. It has no calls, only a table of streams.
type forwarder interface {
	// add forwards a stream from now on, and returns where it must be sent.
	add(s *stream) (netip.AddrPort, error)
}

// subject is the running relay under test.
type subject struct {
	relay relay
	negotiator
	api    *control.Client // of the proxy alone
	host   *hosts.Host     // from which api is reached
	proxy  *launch.Proxy   // unless it is a target
	state  string          // the proxy's folder, if it has one
	ng     *ngClient       // if that is the negotiator
	engine *rtpengine
	bare   forwarder
	pid    int
	stop   func()
}

// afterStop has f run once the relay has stopped.
func (s *subject) afterStop(f func()) {
	stop := s.stop
	s.stop = func() {
		stop()
		f()
	}
}

// inside is what only the isolated machine can see or do.
type inside interface {
	// cpu is the time that has been spent on the relay's work.
	cpu() (time.Duration, error)
	// moderate switches interrupt moderation.
	moderate(on bool) error
	// echo starts a bare UDP echo on the relay's core.
	echo() (addr netip.AddrPort, stop func(), err error)
	footprint() (footprint, error)
}

// trial is a relay and its peers, for one measurement.
type trial struct {
	network
	*subject
	inside   inside // nil on loopback and with a target
	patience time.Duration

	prefix   string // keeps our calls apart from a target's own
	calls    int    // named so far
	lastSSRC floor.SSRC
	sockets  []*socket
	missing  bool // a load's packets are unaccounted for, and may yet come
}

func newTrial(n network, sub *subject) *trial {
	return &trial{network: n, subject: sub, prefix: "bench-" + rand.Text()[:6] + "-", lastSSRC: handset.NewSSRC()}
}

func (t *trial) callName(i int) control.CallID { return control.CallID(fmt.Sprint(t.prefix, i)) }

func (t *trial) newCall() control.CallID {
	t.calls++
	return t.callName(t.calls - 1)
}

// newSSRC scatters its values, but does not repeat one as chance might.
func (t *trial) newSSRC() floor.SSRC {
	for {
		if t.lastSSRC += 0x9e3779b1; t.lastSSRC != 0 {
			return t.lastSSRC
		}
	}
}

// socket opens one that lasts as long as the trial.
func (t *trial) socket() (*socket, error) {
	s, err := t.listen()
	if err != nil {
		return nil, err
	}
	t.sockets = append(t.sockets, s)
	return s, s.stampArrivals()
}

// deleteCalls ends the calls that were named since the given one.
func (t *trial) deleteCalls(ctx context.Context, first int) error {
	for i := first; i < t.calls; i++ {
		ctx, cancel := context.WithTimeout(ctx, requestLimit)
		err := t.DeleteCall(ctx, t.callName(i))
		cancel()
		if err != nil {
			return fmt.Errorf("delete the calls named %s*: %w", t.prefix, err)
		}
	}
	return nil
}

// close leaves a target as it was found, also after an interrupt.
func (t *trial) close(ctx context.Context) (err error) {
	if t.relay == byTarget {
		err = t.deleteCalls(context.WithoutCancel(ctx), 0)
	}
	t.stop()
	for _, s := range t.sockets {
		s.close()
	}
	t.network.close()
	return err
}

func (t *trial) status(ctx context.Context) (control.Status, error) {
	if t.api == nil {
		return control.Status{}, nil
	}
	return t.api.Status(ctx)
}

// pause waits, and reports whether the context outlasted the wait.
func pause(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-timer.C:
	}
	return ctx.Err() == nil
}

// Package standby is the state.Store that proxies on several hosts share
// through Redis. Each keeps all the records in memory. The one that has the
// media address serves a Term, and sends its changes; the others follow.
//
// The address says who should serve, and an epoch in Redis who may write. Where
// Redis cannot be reached, the address alone decides.
package standby

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// retryPause lies between attempts to reach Redis.
	retryPause = 100 * time.Millisecond
	// takeoverLimit is how long a takeover waits for Redis before it does without.
	takeoverLimit = 200 * time.Millisecond
)

// errTaken means that another proxy with the same address is alive.
var errTaken = errors.New("another proxy has the calls")

// Address says whether the host has the media address. The channel is closed when that changes.
type Address interface {
	Held() (held bool, changed <-chan struct{})
}

// Phase is what a proxy that does not serve is doing.
type Phase string

// The phases.
const (
	Following Phase = "standby"
	Stale     Phase = "standby, but Redis cannot be used" // it would take over with the calls that it last knew
	Unread    Phase = "waiting for Redis"                 // it knows no calls yet, so it cannot take over
)

// Config describes a proxy's part in a group.
type Config struct {
	URL  string
	Name string // the same for all of a group
	// Seat names something that only one process can hold, such as a bound
	// port. An earlier owner in the same seat is known to be dead.
	Seat    string
	Address Address
	Report  func(Phase) // called again and again while Await waits
	Log     *slog.Logger
}

// Node is one proxy of a group. It is for one goroutine.
type Node struct {
	cfg     Config
	options *redis.Options
	mirror  mirror
	epoch   epoch // the latest that it has heard of
	absent  bool  // the address has been away since the last attempt to take over
	served  bool
	failing bool // for the log
}

// New checks the URL. It does not connect yet.
func New(cfg Config) (*Node, error) {
	options, err := parseURL(cfg.URL)
	if err != nil {
		return nil, err
	}
	return &Node{cfg: cfg, options: options}, nil
}

// String says where the records are, with no password.
func (n *Node) String() string {
	return fmt.Sprintf("%s* in Redis at %s/%d", n.prefix(), n.options.Addr, n.options.DB)
}

func (n *Node) prefix() string { return "mediaproxy:{" + n.cfg.Name + "}:" }

func (n *Node) connect() server {
	options := *n.options
	return server{client: redis.NewClient(&options), prefix: n.prefix()}
}

// redact returns an error's text, in which a server may have echoed the password.
func (n *Node) redact(err error) string {
	if n.options.Password == "" || !refusal(err) {
		return err.Error()
	}
	text, _, _ := strings.Cut(err.Error(), ", with args")
	return strings.ReplaceAll(text, n.options.Password, "***")
}

// Await follows the records until this proxy is to serve. The Term must be
// closed before the next call.
func (n *Node) Await(ctx context.Context) (*Term, error) {
	for ctx.Err() == nil {
		held, changed := n.cfg.Address.Held()
		n.absent = n.absent || !held
		stint, cancel := context.WithCancel(ctx)
		go func() {
			select {
			case <-changed:
				cancel()
			case <-stint.Done():
			}
		}()
		term, err := n.follow(stint, held)
		cancel()
		if term != nil {
			go term.run(changed)
		}
		if term != nil || err != nil {
			return term, err
		}
	}
	return nil, ctx.Err()
}

// follow keeps the mirror fresh until it has a term to give, or ctx ends.
func (n *Node) follow(ctx context.Context, held bool) (*Term, error) {
	s := n.connect()
	defer s.close()
	defer context.AfterFunc(ctx, s.close)()
	for ctx.Err() == nil {
		err := errTaken
		if held {
			var term *Term
			if term, err = n.take(ctx, s); term != nil {
				return term, nil
			}
		}
		if errors.Is(err, errTaken) {
			err = n.track(ctx, s)
		}
		switch {
		case ctx.Err() != nil:
		case errors.Is(err, ErrDamaged) || errors.Is(err, ErrNewer):
			return nil, fmt.Errorf("%s %w, and is left as it is", n, err)
		case n.mirror.records == nil && misconfigured(err):
			return nil, fmt.Errorf("%s: %s", n, n.redact(err))
		case err != nil:
			if !errors.Is(err, errMoved) && !errors.Is(err, errGap) {
				n.note(err)
			}
			n.report()
			select {
			case <-ctx.Done():
			case <-time.After(retryPause):
			}
		}
	}
	return nil, nil
}

func (n *Node) report() {
	switch {
	case n.mirror.records == nil:
		n.cfg.Report(Unread)
	case n.failing:
		n.cfg.Report(Stale)
	default:
		n.cfg.Report(Following)
	}
}

// note logs when Redis goes and comes.
func (n *Node) note(err error) {
	switch {
	case err != nil && !n.failing:
		n.cfg.Log.Error("Redis cannot be used; trying on", "state", n.String(), "error", n.redact(err))
	case err == nil && n.failing:
		n.cfg.Log.Info("Redis is back", "state", n.String())
	}
	n.failing = err != nil
}

func (n *Node) look(ctx context.Context, s server) (head, error) {
	h, err := s.look(ctx)
	n.epoch = max(n.epoch, h.epoch, h.at.epoch)
	return h, err
}

// sync brings the mirror up to date.
func (n *Node) sync(ctx context.Context, s server) error {
	h, err := n.look(ctx, s)
	if err != nil {
		return err
	}
	return n.mirror.catchUp(ctx, s, h)
}

// track catches up, and waits a moment for the next change.
func (n *Node) track(ctx context.Context, s server) error {
	if err := n.sync(ctx, s); err != nil {
		return err
	}
	n.note(nil)
	n.report()
	return n.mirror.read(ctx, s, retryPause)
}

// take begins a term if it may. An address that has just arrived outranks any
// owner. One that was there all along does not, or two hosts that both have it
// would take the calls from each other for ever.
func (n *Node) take(ctx context.Context, s server) (*Term, error) {
	arrived := n.absent
	n.absent = false
	alone := arrived && n.mirror.records != nil // it can do without Redis
	limit := commandLimit
	if alone {
		limit = takeoverLimit
	}
	quick, cancel := context.WithTimeout(ctx, limit)
	defer cancel()

	term := &Term{node: n}
	h, err := n.look(quick, s)
	switch {
	case err != nil:
	case !arrived && h.alive() && (n.served || h.seat != n.cfg.Seat):
		return nil, errTaken
	case n.mirror.records == nil && !h.intact:
		return nil, ErrDamaged
	default:
		err = term.claim(quick, s, h)
	}
	if err == nil {
		err = n.sync(ctx, s) // the last owner is fenced, so this is all that it wrote
	}
	if err != nil && term.claimed && !alone {
		_ = s.change(ctx, releaseScript, s.keys(), term.epoch.String()) // else the lease runs out
	}
	if err != nil && (!alone || ctx.Err() != nil || errors.Is(err, ErrNewer)) {
		return nil, err
	}
	n.served = true
	term.begin(err)
	return term, nil
}

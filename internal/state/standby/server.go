package standby

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
)

const (
	// commandLimit is how long any one command may take.
	commandLimit = 2 * time.Second
	// lease is how long an owner counts as alive after its last beat.
	lease = 2 * time.Second
)

// The reasons for which a proxy cannot use what Redis holds. It leaves that as it is.
var (
	ErrDamaged = errors.New("is damaged, or not mediaproxy's")
	ErrNewer   = errors.New("is from a newer version of mediaproxy")
)

// errMoved means that a script found the head other than its caller last saw it.
var errMoved = errors.New("the state in Redis has changed meanwhile")

// silence stops the library's own log: its failures come back as errors too.
var silence = sync.OnceFunc(logging.Disable)

// parseURL never quotes its input, which may hold a password.
func parseURL(text string) (*redis.Options, error) {
	u, err := url.Parse(text)
	var options *redis.Options
	if err == nil && u.Opaque == "" && u.Host != "" && !strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
		options, _ = redis.ParseURL(text)
	}
	if options == nil {
		return nil, errors.New("the URL is not of the form redis[s]://[[USER]:PASSWORD@]HOST[:PORT][/DB]; percent-encode a password's punctuation")
	}
	silence()
	// Whether to try again, and how long to wait, is decided here.
	options.MaxRetries, options.DialerRetries, options.ContextTimeoutEnabled = -1, 1, true
	options.Protocol, options.DisableIdentity = 2, true
	options.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	return options, nil
}

// epoch numbers the terms of office. A later one fences all before it.
type epoch uint64

func (e epoch) String() string { return strconv.FormatUint(uint64(e), 10) }

// position names a state of the records. Its text is the ID of a stream entry.
type position struct {
	epoch epoch
	step  uint64
}

func (p position) String() string { return fmt.Sprintf("%d-%d", p.epoch, p.step) }

func (p position) after(q position) bool {
	return p.epoch > q.epoch || p.epoch == q.epoch && p.step > q.step
}

func parsePosition(text string) (position, error) {
	first, second, _ := strings.Cut(text, "-")
	e, epochErr := strconv.ParseUint(first, 10, 63)
	step, stepErr := strconv.ParseUint(second, 10, 63)
	return position{epoch(e), step}, errors.Join(epochErr, stepErr)
}

// head is who owns the records, and how far they have got.
type head struct {
	epoch     epoch
	seat      string
	beat, now time.Time // by the server's clock
	at        position
	intact    bool // no key has been evicted or tampered with
}

func (h head) alive() bool { return h.now.Sub(h.beat).Abs() < lease }

func parseHead(fields []string) (head, error) {
	if len(fields) > 0 {
		if format, err := strconv.Atoi(fields[0]); err == nil && format > version {
			return head{}, fmt.Errorf("%w (format %d, where this one reads %d)", ErrNewer, format, version)
		}
	}
	if len(fields) != 7 {
		return head{}, ErrDamaged
	}
	e, epochErr := strconv.ParseUint(fields[1], 10, 63)
	beat, beatErr := strconv.ParseInt(fields[2], 10, 64)
	now, nowErr := strconv.ParseInt(fields[3], 10, 64)
	at, atErr := parsePosition(fields[4])
	if errors.Join(epochErr, beatErr, nowErr, atErr) != nil {
		return head{}, ErrDamaged
	}
	return head{epoch: epoch(e), beat: time.UnixMilli(beat), now: time.UnixMilli(now), at: at, seat: fields[5], intact: fields[6] != ""}, nil
}

// server is a connection to Redis. Closing it interrupts a command at once.
type server struct {
	client *redis.Client
	prefix string
}

func (s server) close() { _ = s.client.Close() }

func (s server) records() string { return s.prefix + "records" }
func (s server) changes() string { return s.prefix + "changes" }
func (s server) keys() []string  { return []string{s.prefix + "head", s.records(), s.changes()} }

// bounded runs a command within commandLimit.
func bounded[T any](ctx context.Context, command func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, commandLimit)
	defer cancel()
	return command(ctx)
}

func (s server) look(ctx context.Context) (head, error) {
	fields, err := bounded(ctx, func(ctx context.Context) ([]string, error) {
		return lookScript.Run(ctx, s.client, s.keys(), version).StringSlice()
	})
	if refusal(err) && strings.Contains(err.Error(), "WRONGTYPE") {
		return head{}, ErrDamaged
	}
	if err != nil {
		return head{}, err
	}
	return parseHead(fields)
}

// change runs a script that writes.
func (s server) change(ctx context.Context, script *redis.Script, keys []string, args ...any) error {
	done, err := bounded(ctx, func(ctx context.Context) (bool, error) { return script.Run(ctx, s.client, keys, args...).Bool() })
	if err == nil && !done {
		return errMoved
	}
	return err
}

func (s server) claim(ctx context.Context, old, e epoch, seat string) error {
	return s.change(ctx, claimScript, s.keys(), version, old.String(), e.String(), seat)
}

// refusal reports whether err is an answer from Redis, and not the lack of one.
func refusal(err error) bool {
	_, answered := errors.AsType[redis.Error](err)
	return answered
}

// misconfigured reports whether err is one that trying again will not mend.
func misconfigured(err error) bool {
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return true
	}
	if !refusal(err) || redis.IsMaxClientsError(err) {
		return false
	}
	return slices.Contains([]string{"NOAUTH", "WRONGPASS", "NOPERM", "ERR"}, code(err))
}

// code returns the word that a refusal begins with.
func code(err error) string {
	answer, _ := errors.AsType[redis.Error](err)
	word, _, _ := strings.Cut(answer.Error(), " ")
	return word
}

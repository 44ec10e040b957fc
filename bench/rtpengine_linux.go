package bench

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/launch"
)

const (
	ngAddress = "127.0.0.1:2223" // in the relay's own host
	ngTimeout = 5 * time.Second
)

// rtpengine is a running rtpengine, driven by its ng protocol.
type rtpengine struct {
	*hosts.Process
	conn    net.Conn
	cookie  int
	buffer  []byte
	offerer control.LegID // of the latest offer
}

// rtpengineVersion returns "" if there is no rtpengine.
func rtpengineVersion(ctx context.Context) string {
	out, err := exec.CommandContext(ctx, "rtpengine", "--version").CombinedOutput()
	if errors.Is(err, exec.ErrNotFound) {
		return ""
	}
	if version, ok := strings.CutPrefix(strings.TrimSpace(string(out)), "Version: "); ok {
		return version
	}
	return "of unknown version"
}

func startRTPEngine(ctx context.Context, host *hosts.Host, media netip.Addr, cpu int) (*rtpengine, error) {
	conn, err := host.DialContext(ctx, "udp", ngAddress)
	if err != nil {
		return nil, err
	}
	r := &rtpengine{conn: conn, buffer: make([]byte, 64<<10)}
	// It gets its best settings for this work: one worker for its one core, and
	// no three seconds of learning addresses before it settles down.
	cmd := exec.Command("rtpengine", "--config-file=none", "--table=-1", "--foreground", "--log-stderr", "--log-level=3",
		"--num-threads=1", "--endpoint-learning=immediate", "--interface="+media.String(), "--listen-ng="+ngAddress,
		fmt.Sprint("--port-min=", lowPort), fmt.Sprint("--port-max=", highPort))
	r.Process, err = launch.Until(ctx, host, cmd, []int{cpu}, func(ctx context.Context) error {
		_, err := r.request(ctx, "command", "ping")
		return err
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("rtpengine %w", err), conn.Close())
	}
	return r, nil
}

// Stop ends rtpengine.
func (r *rtpengine) Stop() {
	_ = r.conn.Close()
	r.Process.Stop()
}

// Offer is control.API's.
func (r *rtpengine) Offer(ctx context.Context, call control.CallID, leg control.LegID, sdp string, _ control.LegID) (string, error) {
	r.offerer = leg
	return r.negotiate(ctx, "command", "offer", "call-id", string(call), "from-tag", string(leg), "sdp", sdp)
}

// Answer is control.API's, for the latest offer.
func (r *rtpengine) Answer(ctx context.Context, call control.CallID, leg control.LegID, sdp string) (string, error) {
	return r.negotiate(ctx, "command", "answer", "call-id", string(call), "from-tag", string(r.offerer), "to-tag", string(leg), "sdp", sdp)
}

// sdpKey finds the one value that is needed from a reply.
var sdpKey = regexp.MustCompile(`3:sdp(\d+):`)

func (r *rtpengine) negotiate(ctx context.Context, pairs ...string) (string, error) {
	reply, err := r.request(ctx, pairs...)
	if err != nil {
		return "", fmt.Errorf("rtpengine: %w", err)
	}
	if at := sdpKey.FindStringSubmatchIndex(reply); at != nil {
		if n, err := strconv.Atoi(reply[at[2]:at[3]]); err == nil && n <= len(reply)-at[1] {
			return reply[at[1]:][:n], nil
		}
	}
	return "", fmt.Errorf("rtpengine returned no SDP: %q", reply)
}

// request sends keys and values as a bencoded dictionary, and returns the reply's.
func (r *rtpengine) request(ctx context.Context, pairs ...string) (string, error) {
	r.cookie++
	cookie := strconv.Itoa(r.cookie) + " "
	message := []byte(cookie + "d")
	for _, s := range pairs {
		message = fmt.Appendf(message, "%d:%s", len(s), s)
	}
	ctx, cancel := context.WithTimeout(ctx, ngTimeout)
	defer cancel()
	deadline, _ := ctx.Deadline()
	if err := errors.Join(ctx.Err(), r.conn.SetDeadline(deadline)); err != nil {
		return "", err
	}
	if _, err := r.conn.Write(append(message, 'e')); err != nil {
		return "", err
	}
	for {
		n, err := r.conn.Read(r.buffer)
		if err != nil {
			return "", err
		}
		if reply, ok := strings.CutPrefix(string(r.buffer[:n]), cookie); ok {
			return reply, nil
		}
	}
}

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

	"mediaproxy/control"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/launch"
	"mediaproxy/internal/sdp"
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

// startRTPEngine puts it where cfg would put the proxy, with ng on the API's port.
func startRTPEngine(ctx context.Context, cfg launch.Config) (*rtpengine, error) {
	ngAddress := netip.AddrPortFrom(loopback, cfg.HTTPPort).String()
	conn, err := cfg.Host.DialContext(ctx, "udp", ngAddress)
	if err != nil {
		return nil, err
	}
	r := &rtpengine{conn: conn, buffer: make([]byte, 64<<10)}
	// It gets its best settings for this work: one worker for its one core, no
	// three seconds of learning addresses, and no ports held after a call.
	cmd := exec.Command("rtpengine", "--config-file=none", "--table=-1", "--foreground", "--log-stderr", "--log-level=3",
		"--num-threads=1", "--delete-delay=0", "--endpoint-learning=immediate", "--interface="+cfg.Media.String(), "--listen-ng="+ngAddress,
		fmt.Sprint("--port-min=", cfg.Low), fmt.Sprint("--port-max=", cfg.High))
	r.Process, err = launch.Until(ctx, cfg.Host, cmd, cfg.CPUs, func(ctx context.Context) error {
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
func (r *rtpengine) Offer(ctx context.Context, call control.CallID, leg control.LegID, text string, _ control.LegID) (string, error) {
	r.offerer = leg
	return r.negotiate(ctx, "command", "offer", "call-id", string(call), "from-tag", string(leg), "sdp", text)
}

// Answer is control.API's, for the latest offer.
func (r *rtpengine) Answer(ctx context.Context, call control.CallID, leg control.LegID, text string) (string, error) {
	return r.negotiate(ctx, "command", "answer", "call-id", string(call), "from-tag", string(r.offerer), "to-tag", string(leg), "sdp", text)
}

// DeleteCall is control.API's.
func (r *rtpengine) DeleteCall(ctx context.Context, call control.CallID) error {
	return r.command(ctx, "command", "delete", "call-id", string(call))
}

// publishedCodec is what rtpengine is told that a group speaks, since it accepts
// only codecs that it could decode. It passes the same packets on, unchanged.
var publishedCodec = handset.Codec{Type: 8, Name: "PCMA", Rate: 8000}

// broadcast has the first member publish plain audio and the others subscribe
// to it, which is the nearest that rtpengine has to a group.
func (r *rtpengine) broadcast(ctx context.Context, call control.CallID, members []handset.Session) (handset.Session, error) {
	audio := func(i int, d sdp.Direction) string {
		return handset.Session{Audio: members[i].Audio, Codec: publishedCodec, Direction: d}.SDP()
	}
	talker := []string{"call-id", string(call), "from-tag", string(memberLeg(0))}
	relay, err := handset.Negotiated(r.negotiate(ctx, append(talker, "command", "publish", "sdp", audio(0, sdp.SendOnly))...))
	for i := 1; i < len(members) && err == nil; i++ {
		if err = r.command(ctx, append(talker, "command", "subscribe request", "to-tag", string(memberLeg(i)))...); err == nil {
			err = r.command(ctx, append(talker, "command", "subscribe answer", "to-tag", string(memberLeg(i)), "sdp", audio(i, sdp.RecvOnly))...)
		}
	}
	return relay, err
}

func (r *rtpengine) command(ctx context.Context, pairs ...string) error {
	reply, err := r.request(ctx, pairs...)
	if err != nil {
		return fmt.Errorf("rtpengine: %w", err)
	}
	if !strings.Contains(reply, "6:result2:ok") {
		return fmt.Errorf("rtpengine refused: %q", reply)
	}
	return nil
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
	ctx, cancel := context.WithTimeout(ctx, requestLimit)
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

package bench

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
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
	*ngClient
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
	client, err := dialNG(ctx, cfg)
	if err != nil {
		return nil, err
	}
	r := &rtpengine{ngClient: client}
	// It gets its best settings for this work: one worker for its one core, no
	// three seconds of learning addresses, and no ports held after a call.
	cmd := exec.Command("rtpengine", "--config-file=none", "--table=-1", "--foreground", "--log-stderr", "--log-level=3",
		"--num-threads=1", "--delete-delay=0", "--endpoint-learning=immediate", "--interface="+cfg.Media.String(), "--listen-ng="+ngAddress(cfg),
		fmt.Sprint("--port-min=", cfg.Low), fmt.Sprint("--port-max=", cfg.High))
	r.Process, err = launch.Until(ctx, cfg.Host, cmd, cfg.CPUs, func(ctx context.Context) error {
		_, err := r.request(ctx, "command", "ping")
		return err
	})
	if err != nil {
		client.close()
		return nil, fmt.Errorf("rtpengine %w", err)
	}
	return r, nil
}

// Stop ends rtpengine.
func (r *rtpengine) Stop() {
	r.close()
	r.Process.Stop()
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

package bench

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"mediaproxy/control"
	"mediaproxy/internal/launch"
)

// ngClient speaks rtpengine's protocol, to it or to the proxy. It reads no more
// of a reply than it needs, so that the time is the relay's.
type ngClient struct {
	conn    net.Conn
	cookie  int
	buffer  []byte
	offerer control.LegID // of the latest offer
}

// ngAddress has the number of the API's port.
func ngAddress(cfg launch.Config) string { return netip.AddrPortFrom(loopback, cfg.HTTPPort).String() }

func dialNG(ctx context.Context, cfg launch.Config) (*ngClient, error) {
	conn, err := cfg.Host.DialContext(ctx, "udp", ngAddress(cfg))
	if err != nil {
		return nil, err
	}
	return &ngClient{conn: conn, buffer: make([]byte, 64<<10)}, nil
}

func (c *ngClient) close() { _ = c.conn.Close() }

// Offer is control.API's. If one party multiplexes, the other is asked to.
func (c *ngClient) Offer(ctx context.Context, call control.CallID, leg control.LegID, text string, _ control.LegID) (string, error) {
	c.offerer = leg
	pairs := []string{"command", "offer", "call-id", string(call), "from-tag", string(leg), "sdp", text}
	if strings.Contains(text, "mc_floor_ssrc") {
		pairs = append(pairs, "flags", "multiplex")
	}
	return c.negotiate(ctx, pairs...)
}

// Answer is control.API's, for the latest offer.
func (c *ngClient) Answer(ctx context.Context, call control.CallID, leg control.LegID, text string) (string, error) {
	return c.negotiate(ctx, "command", "answer", "call-id", string(call), "from-tag", string(c.offerer), "to-tag", string(leg), "sdp", text)
}

// DeleteCall is control.API's.
func (c *ngClient) DeleteCall(ctx context.Context, call control.CallID) error {
	return c.command(ctx, "command", "delete", "call-id", string(call))
}

func (c *ngClient) command(ctx context.Context, pairs ...string) error {
	reply, err := c.request(ctx, pairs...)
	if err != nil {
		return fmt.Errorf("ng: %w", err)
	}
	if !strings.Contains(reply, "6:result2:ok") {
		return fmt.Errorf("ng refused: %q", reply)
	}
	return nil
}

// sdpKey finds the one value that is needed from a reply.
var sdpKey = regexp.MustCompile(`3:sdp(\d+):`)

func (c *ngClient) negotiate(ctx context.Context, pairs ...string) (string, error) {
	reply, err := c.request(ctx, pairs...)
	if err != nil {
		return "", fmt.Errorf("ng: %w", err)
	}
	if at := sdpKey.FindStringSubmatchIndex(reply); at != nil {
		if n, err := strconv.Atoi(reply[at[2]:at[3]]); err == nil && n <= len(reply)-at[1] {
			return reply[at[1]:][:n], nil
		}
	}
	return "", fmt.Errorf("ng returned no SDP: %q", reply)
}

// request sends keys and values as a bencoded dictionary, and returns the reply's.
func (c *ngClient) request(ctx context.Context, pairs ...string) (string, error) {
	c.cookie++
	cookie := strconv.Itoa(c.cookie) + " "
	message := []byte(cookie + "d")
	for i, s := range pairs {
		format := "%d:%s"
		if i%2 == 1 && pairs[i-1] == "flags" {
			format = "l%d:%se" // a list of one
		}
		message = fmt.Appendf(message, format, len(s), s)
	}
	ctx, cancel := context.WithTimeout(ctx, requestLimit)
	defer cancel()
	deadline, _ := ctx.Deadline()
	if err := errors.Join(ctx.Err(), c.conn.SetDeadline(deadline)); err != nil {
		return "", err
	}
	if _, err := c.conn.Write(append(message, 'e')); err != nil {
		return "", err
	}
	for {
		n, err := c.conn.Read(c.buffer)
		if err != nil {
			return "", err
		}
		if reply, ok := strings.CutPrefix(string(c.buffer[:n]), cookie); ok {
			return reply, nil
		}
	}
}

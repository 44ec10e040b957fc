package operator

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/pcapgo"

	"mediaproxy/control"
)

// CaptureOptions say where a capture goes, and when it ends.
type CaptureOptions struct {
	File      string // empty for Out
	Overwrite bool
	Packets   int           // 0 is no limit
	Duration  time.Duration // likewise
}

// Capture writes a call's packets until the call, a limit or ctx ends. It writes
// only whole packets, so the file is sound however it ends.
func (c *Commands) Capture(ctx context.Context, call control.CallID, o CaptureOptions) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := c.API.Capture(ctx, call)
	if err != nil {
		return err
	}
	defer stream.Close()
	in, err := pcapgo.NewReader(stream)
	if err != nil {
		return fmt.Errorf("the proxy sent no capture: %w", err)
	}
	out := c.Out
	if o.File != "" {
		file, openErr := create(o.File, o.Overwrite)
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		out = file
	}
	writer := pcapgo.NewWriter(out)
	if in.Resolution() == gopacket.TimestampResolutionNanosecond {
		writer = pcapgo.NewWriterNanos(out)
	}
	if err := writer.WriteFileHeader(in.Snaplen(), in.LinkType()); err != nil {
		return err
	}
	c.note("Capturing %s.", call)
	if o.Duration > 0 {
		defer time.AfterFunc(o.Duration, cancel).Stop()
	}
	n, ending := 0, ""
	for ; o.Packets == 0 || n < o.Packets; n++ {
		data, info, err := in.ZeroCopyReadPacketData()
		if err != nil && ctx.Err() != nil {
			break
		}
		if errors.Is(err, io.EOF) {
			ending = "; the call has ended"
			break
		}
		if err != nil {
			return fmt.Errorf("the capture broke off after %s, as the proxy stopped or this reader fell behind: %w", count(n, "packet"), err)
		}
		if err := writer.WritePacket(info, data); err != nil {
			return err
		}
	}
	c.note("Captured %s%s.", count(n, "packet"), ending)
	return nil
}

// create keeps speech from other users. A pipe or a device is not overwritten, but written to.
func create(path string, overwrite bool) (*os.File, error) {
	flags := os.O_CREATE | os.O_EXCL
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		flags = 0
	} else if overwrite {
		flags = os.O_CREATE | os.O_TRUNC
	}
	file, err := os.OpenFile(path, os.O_WRONLY|flags, 0o600)
	if errors.Is(err, os.ErrExist) {
		return nil, fmt.Errorf("%s exists; name another file, or add --force", path)
	}
	return file, err
}

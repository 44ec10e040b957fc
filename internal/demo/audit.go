package demo

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"mediaproxy/floor"
	"mediaproxy/internal/handset"
)

// burst is what one talker has sent under one grant.
type burst struct {
	talker *user
	ssrc   floor.SSRC

	mu      sync.Mutex
	packets [][]byte
}

// talk plays speech in the background. The function that it returns waits for
// the end, which comes early if the floor is lost.
func (b *burst) talk(ctx context.Context, speech []handset.Frame) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- b.talker.Talk(ctx, speech, b.record) }()
	return func() error {
		if err := <-done; err != nil {
			return fmt.Errorf("%s's speech: %w", b.talker.name, err)
		}
		if len(b.sent()) == 0 {
			return fmt.Errorf("%s lost the floor before saying anything", b.talker.name)
		}
		return nil
	}
}

func (b *burst) record(packet []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.packets = append(b.packets, packet)
}

func (b *burst) sent() [][]byte {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clip(b.packets)
}

// share is a listener's part of a burst. It must hear every packet from a given
// one on. It may hear earlier ones: they were on their way while it joined.
type share struct {
	*burst
	from int
}

// tally compares what was heard with what was said, whole packets byte for byte.
type tally struct {
	right    int
	lost     int
	wrong    int // of another call or talker, or altered
	repeated int
}

func audit(due []share, heard [][]byte) (t tally) {
	times := map[string]int{}
	for _, packet := range heard {
		times[string(packet)]++
	}
	for _, sh := range due {
		for i, packet := range sh.sent() {
			switch n := times[string(packet)]; {
			case n > 0:
				t.right++
				t.repeated += n - 1
			case i >= sh.from:
				t.lost++
			}
		}
	}
	t.wrong = len(heard) - t.right - t.repeated
	return t
}

func (t *tally) add(other tally) {
	t.right += other.right
	t.lost += other.lost
	t.wrong += other.wrong
	t.repeated += other.repeated
}

func (t tally) String() string {
	return fmt.Sprintf("%d packets heard unchanged, %d lost, %d crossed or altered, %d repeated", t.right, t.lost, t.wrong, t.repeated)
}

func (t tally) err() error {
	if t.right == 0 || t.lost+t.wrong+t.repeated > 0 {
		return fmt.Errorf("the listeners did not hear what was said: %s", t)
	}
	return nil
}

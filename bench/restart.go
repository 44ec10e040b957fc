package bench

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"mediaproxy/internal/launch"
)

var (
	restartMedian  = metric{"restart-p50-ms", "restart ms", plain}
	restartSlowest = metric{"restart-max-ms", "slowest", worstCase}
	speechGap      = metric{"speech-gap-ms", "speech gap ms", worstCase}
	floorGap       = metric{"floor-gap-ms", "floor gap ms", worstCase}
)

const (
	takeOverRow   = "takeover/tc"
	recoveryLimit = time.Minute // after which a restart or a takeover has failed
	healthPoll    = 5 * time.Millisecond
)

func restartName(l load) string { return fmt.Sprintf("restart/%d/tc", l.restored) }

func (b *lab) restartSuite() suite {
	return suite{
		name: "restart",
		about: []string{
			"Restart: from kill -9 until /healthz answers, with the legs counted afterwards.",
			"Takeover: the longest silence, and the longest time without a grant, when the active host dies.",
		},
		columns: []metric{restartMedian, restartSlowest, legCount, stateAtEnd, speechGap, floorGap},
		rows: []row{
			{
				name: restartName(b.load), relay: byTC, once: true, inside: true,
				measure: b.measuring(plan{relay: byTC, copies: 1, legs: b.load.restored + spareLegs, stored: true}, b.measureRestart),
			},
			{name: takeOverRow, relay: byTC, inside: true, programs: []string{"redis-server", "keepalived", "curl"}, measure: b.measureTakeOver},
		},
	}
}

// measureRestart fills the proxy once, and kills it once for each round.
func (b *lab) measureRestart(ctx context.Context, t *trial, s *sample) error {
	legs := b.load.restored
	if err := t.fill(ctx, legs-b.load.streams, b.load.listeners); err != nil {
		return fmt.Errorf("fill with %d legs: %w", legs, err)
	}
	streams, err := t.relayedStreams(ctx, b.load.streams, shared, up|down)
	if err != nil {
		return err
	}
	if err := t.warm(ctx, streams); err != nil {
		return err
	}
	var times timings
	for range b.Rounds {
		start := time.Now()
		t.proxy.Kill()
		if err := t.proxy.Spawn(ctx); err != nil {
			return err
		}
		if err := awaitHealth(ctx, t.proxy); err != nil {
			return err
		}
		times = append(times, time.Since(start))
		status, err := t.api.Status(ctx)
		if err != nil {
			return err
		}
		if s.set(legCount, float64(status.Legs)); status.Legs != legs {
			return fmt.Errorf("%d legs of %d are back", status.Legs, legs)
		}
		if err := t.verify(streams); err != nil {
			return fmt.Errorf("after a restart: %w", err)
		}
	}
	stored, err := folderSize(t.state)
	s.set(stateAtEnd, stored/mebibyte)
	s.set(restartMedian, times.percentile(500)/1000)
	s.set(restartSlowest, times.percentile(1000)/1000)
	return err
}

func awaitHealth(ctx context.Context, proxy *launch.Proxy) error {
	ctx, cancel := context.WithTimeout(ctx, recoveryLimit)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, proxy.URL+"/healthz", nil)
	if err != nil {
		return err
	}
	for {
		reply, err := proxy.HTTP.Do(request)
		if err == nil {
			if _ = reply.Body.Close(); reply.StatusCode == http.StatusOK {
				return nil
			}
			err = errors.New(reply.Status)
		}
		select {
		case <-proxy.Done():
			return fmt.Errorf("the proxy %w: %s", launch.ErrExited, proxy.Log())
		case <-ctx.Done():
			return fmt.Errorf("the proxy did not come back: %w", err)
		case <-time.After(healthPoll):
		}
	}
}

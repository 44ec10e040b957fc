package ebpf

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// reviewInterval bounds the life of what changes without an event, such as
	// a path's MTU or an ICMP redirect.
	reviewInterval = time.Minute
	// reviewGap lets a change take effect, and gathers the events of one flurry.
	reviewGap = 10 * time.Millisecond
)

var eventGroups = []int{
	unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH, unix.RTNLGRP_NEXTHOP,
	unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE,
	unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE,
}

// watcher follows the host's network for the hop table. An event only says what
// to ask about again, so lost events are made good by asking about everything.
type watcher struct {
	events   *os.File
	hops     *hopTable
	moved    func() // called when a destination in use has another next hop
	rerouted signal
	log      *slog.Logger
}

func newWatcher(hops *hopTable, moved func(), log *slog.Logger) (*watcher, error) {
	fd, err := openNetlink()
	if err != nil {
		return nil, err
	}
	for _, group := range eventGroups {
		if err := unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group); err != nil {
			_ = unix.Close(fd)
			return nil, fmt.Errorf("subscribe to netlink events: %w", err)
		}
	}
	return &watcher{events: os.NewFile(uintptr(fd), "netlink"), hops: hops, moved: moved, rerouted: newSignal(), log: log}, nil
}

func (w *watcher) Close() error { return w.events.Close() }

func (w *watcher) start(running *sync.WaitGroup, done <-chan struct{}) {
	running.Go(func() { w.readEvents(done) })
	running.Go(func() { w.followNeighbours(done) })
	running.Go(func() { w.followRoutes(done) })
}

func (w *watcher) readEvents(done <-chan struct{}) {
	buffer := make([]byte, maxMessage)
	for {
		n, err := w.events.Read(buffer)
		switch {
		case err == nil:
			for header, body := range messages(buffer[:n]) {
				w.take(header.Type, body)
			}
		case errors.Is(err, os.ErrClosed):
			return
		default:
			w.log.Debug("network events were lost; reading every next hop again", "cause", err)
			if !sleep(reviewGap, done) {
				return
			}
			w.discardEvents(buffer)
			w.hops.linksChanged(func(ifindex) bool { return true })
			w.rerouted.raise()
		}
	}
}

// discardEvents empties the socket. Until it is empty, the kernel drops further
// events without saying so again.
func (w *watcher) discardEvents(buffer []byte) {
	if conn, err := w.events.SyscallConn(); err == nil {
		_ = conn.Control(func(fd uintptr) { // fails once closed
			for err == nil || errors.Is(err, unix.ENOBUFS) {
				_, err = unix.Read(int(fd), buffer)
			}
		})
	}
}

func (w *watcher) take(kind uint16, body []byte) {
	switch kind {
	case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH:
		w.hops.neighbourChanged(parseNeighbour(body).neighbour)
		return
	case unix.RTM_GETNEIGH: // a question for a resolver in user space
		return
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		device := ifindex(nl.DeserializeIfInfomsg(body).Index)
		w.hops.linksChanged(func(other ifindex) bool { return other == device })
	}
	// Links and addresses take routes with them, unannounced.
	w.rerouted.raise()
}

func (w *watcher) followNeighbours(done <-chan struct{}) {
	retry := time.NewTicker(solicitGap)
	defer retry.Stop()
	for {
		select {
		case <-done:
			return
		case <-retry.C:
			w.hops.retryLate()
		case <-w.hops.wake:
			w.hops.refreshDue()
		}
	}
}

func (w *watcher) followRoutes(done <-chan struct{}) {
	periodic := time.NewTicker(reviewInterval)
	defer periodic.Stop()
	for {
		select {
		case <-done:
			return
		case <-periodic.C:
			w.hops.sweep(int32(wayLinger / reviewInterval))
		case <-w.rerouted:
			if !sleep(reviewGap, done) {
				return
			}
		}
		start := time.Now()
		if w.hops.review() {
			w.moved()
		}
		if !sleep(time.Since(start), done) { // a busy router gets half a core at most
			return
		}
	}
}

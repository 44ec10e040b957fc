package hosts

import (
	"fmt"
	"os"
	"runtime"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
)

type namespace struct {
	handle netns.NsHandle
}

func newNamespace() (*namespace, error) {
	ns := &namespace{handle: netns.None()}
	unshare := func() (err error) {
		if ns.handle, err = netns.New(); err != nil {
			return fmt.Errorf("%w (it takes root): %w", ErrUnavailable, err)
		}
		return nil
	}
	if err := excursion(unshare, prepare); err != nil {
		if ns.handle.IsOpen() {
			_ = ns.close()
		}
		return nil, err
	}
	return ns, nil
}

func prepare() error {
	// Duplicate address detection would hold up IPv6 neighbours for two
	// seconds. Where a container keeps the setting read-only, they just wait.
	_ = os.WriteFile("/proc/sys/net/ipv6/conf/default/accept_dad", []byte("0"), 0)
	if err := netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}}); err != nil {
		return fmt.Errorf("%w: bring up its loopback: %w", ErrUnavailable, err)
	}
	return nil
}

func (ns *namespace) close() error { return ns.handle.Close() }

func (ns *namespace) do(f func() error) error {
	return excursion(func() error {
		if err := netns.Set(ns.handle); err != nil {
			return fmt.Errorf("enter a network namespace: %w", err)
		}
		return nil
	}, f)
}

// excursion moves the calling thread with leave, runs f, and brings the thread
// home, also if f panics or ends its goroutine as a failing test does.
func excursion(leave, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := netns.Get()
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	defer func() { _ = home.Close() }()
	if err := leave(); err != nil {
		return err
	}
	defer func() {
		if err := netns.Set(home); err != nil {
			// Going on would let any goroutine open sockets in the wrong host.
			panic(fmt.Errorf("leave a network namespace: %w", err))
		}
	}()
	return f()
}

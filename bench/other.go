//go:build !linux

package bench

import (
	"context"
	"errors"
	"time"
)

var errNotLinux = errors.New("it takes Linux, for network namespaces and the kernel's CPU accounts")

type machine struct{}

func isolate() (*machine, error)                                     { return nil, errNotLinux }
func (*machine) start(context.Context, string, plan) (*trial, error) { return nil, errNotLinux }
func (*machine) release()                                            {}
func (*machine) String() string                                      { return "" }

func (*lab) measureSIP(context.Context, sipWork) (signalling, error) {
	return signalling{}, errNotLinux
}

func (*lab) measureIdleSessions(context.Context) (sample, error) { return sample{}, errNotLinux }
func (*lab) measureTakeOver(context.Context) (sample, error)     { return sample{}, errNotLinux }

// Elsewhere a datagram is timed when it is read, and a full socket goes unnoticed.

func (*socket) stampArrivals() error      { return nil }
func (*socket) overflow() (uint64, error) { return 0, nil }
func arrivalTime([]byte) time.Time        { return time.Now() }

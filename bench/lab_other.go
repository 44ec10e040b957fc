//go:build !linux

package bench

import (
	"context"
	"errors"
	"time"
)

var errNotLinux = errors.New("it needs Linux, for network namespaces and the kernel's CPU accounts")

type lab struct{}

func openLab(string, load, time.Duration) (*lab, error)   { return nil, errNotLinux }
func (*lab) close()                                       {}
func (*lab) setting(context.Context) setting              { return setting{} }
func (*lab) measure(context.Context, row) (sample, error) { return sample{}, errNotLinux }

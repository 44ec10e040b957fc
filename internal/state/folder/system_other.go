//go:build !linux

package folder

import (
	"math"
	"os"
)

func bootID() []byte                               { return nil }
func allocate(file *os.File, from, to int64) error { return fill(file, from, to) }
func freeSpace(*os.File) int64                     { return math.MaxInt64 }
func forget([]byte)                                {}
func forgetAt(_, _ uintptr)                        {}
func warm([]byte)                                  {}

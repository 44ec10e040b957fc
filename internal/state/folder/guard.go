package folder

import (
	"errors"
	"runtime/debug"
)

var errFault = errors.New("a mapped file cannot be read or written")

// guard runs f, which touches mapped files. That faults if a file has been cut
// short, if the disk fails, or if a full file system copies on write.
func guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		switch r := recover().(type) {
		case nil:
		case interface{ Addr() uintptr }:
			err = errFault
		default:
			panic(r)
		}
	}()
	return f()
}

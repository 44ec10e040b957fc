package bench

import (
	"encoding/binary"
	"errors"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

func (s *socket) option(f func(fd int) error) error {
	raw, err := s.conn.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) { err = f(int(fd)) })
	return errors.Join(controlErr, err)
}

// stampArrivals has the kernel note when each datagram arrives.
func (s *socket) stampArrivals() error {
	return s.option(func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1) })
}

func arrivalTime(control []byte) time.Time {
	var stamp unix.Timespec
	if _, err := binary.Decode(control[min(len(control), unix.CmsgLen(0)):], binary.NativeEndian, &stamp); err != nil {
		return time.Now()
	}
	return time.Unix(stamp.Unix())
}

// overflow counts the datagrams that the socket had no room for.
func (s *socket) overflow() (uint64, error) {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	err := s.option(func(fd int) error {
		if _, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
			uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0); errno != 0 {
			return errno
		}
		return nil
	})
	return uint64(info[unix.SK_MEMINFO_DROPS]), err
}

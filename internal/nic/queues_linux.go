package nic

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// queues asks the driver, as "ethtool -l" does. One that has no answer has a
// single queue.
func queues(device string) int {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0
	}
	defer unix.Close(fd)
	var channels struct {
		command                 uint32
		_                       [4]uint32 // the maxima
		receive, _, _, combined uint32
	}
	channels.command = unix.ETHTOOL_GCHANNELS
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(&channels)}
	copy(request.name[:], device)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return 1
	}
	return max(1, int(channels.receive+channels.combined))
}

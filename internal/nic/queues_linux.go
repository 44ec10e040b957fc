package nic

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Queues asks the driver, as "ethtool -l" does, how many receive queues it uses
// and could use, and what ethtool calls them. One that has no answer has a single queue.
func Queues(device string) (used, most int, kind string) {
	type counts struct{ receive, _, _, combined uint32 }
	channels := struct {
		command    uint32
		most, used counts
	}{command: unix.ETHTOOL_GCHANNELS}
	if ethtool(device, unsafe.Pointer(&channels)) != nil {
		return 1, 1, "rx"
	}
	used = max(1, int(channels.used.receive+channels.used.combined))
	if channels.most.combined > 0 {
		return used, max(used, int(channels.most.combined)), "combined"
	}
	return used, max(used, int(channels.most.receive)), "rx"
}

// Driver returns the name of a device's driver, or nothing if it does not say.
func Driver(device string) string {
	info := unix.EthtoolDrvinfo{Cmd: unix.ETHTOOL_GDRVINFO}
	if ethtool(device, unsafe.Pointer(&info)) != nil {
		return ""
	}
	return unix.ByteSliceToString(info.Driver[:])
}

func ethtool(device string, data unsafe.Pointer) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: data}
	copy(request.name[:], device)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return errno
	}
	return nil
}

package folder

import (
	"bytes"
	"errors"
	"math"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// bootID names this run of the system. It is empty if that is not known.
func bootID() []byte {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return bytes.TrimSpace(id)
}

// allocate lengthens a file, and takes the room for it from the disk.
func allocate(file *os.File, from, to int64) error {
	err := unix.Fallocate(int(file.Fd()), 0, from, to-from)
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EINTR) {
		return fill(file, from, to)
	}
	return err
}

// freeSpace returns the bytes left on a file's disk, or very many if that is not known.
func freeSpace(file *os.File) int64 {
	var disk unix.Statfs_t
	if unix.Fstatfs(int(file.Fd()), &disk) != nil || disk.Blocks == 0 {
		return math.MaxInt64
	}
	return int64(min(disk.Bavail, 1<<32) * uint64(disk.Bsize))
}

// forget takes the pages of a mapped file off the process's account. They stay
// in the system's cache, with all changes.
func forget(mapped []byte) { _ = unix.Madvise(mapped, unix.MADV_DONTNEED) }

func forgetAt(address, size uintptr) {
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, address, size, unix.MADV_DONTNEED)
}

// warm brings a mapped file into the system's cache, so that no writer has to.
func warm(mapped []byte) {
	for part := range slices.Chunk(mapped, 1<<20) {
		_ = unix.Madvise(part, unix.MADV_POPULATE_READ) // Linux 5.14
		forget(part)
	}
}

package ebpf

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Each process pins its path in a folder of its own, which it locks while it
// lives. A BPF file system holds no files, so notes are symbolic links. Every
// version must be able to remove the folder of any other, so these never change:
// the folder's name, its notes, the lease, and the names of attachments.
const (
	noteOwner  = "owner"  // the JSON of an owner
	noteLayout = "layout" // the layoutVersion; absent until the routes are complete

	// lockPatience is how long a process that is ending may take to let go.
	lockPatience = time.Second
)

var (
	folderName = regexp.MustCompile(`^mediaproxy_[0-9a-f_]+_\d+-\d+_(\d{1,18})$`)
	errLocked  = errors.New("a running proxy is using it")
)

// owner says which packets a pinned path takes.
type owner struct {
	Namespace uint64       `json:"netns"` // the kernel's cookie
	Addrs     []netip.Addr `json:"addrs"`
	Low       uint16       `json:"low"`
	High      uint16       `json:"high"`
}

func newOwner(host *host, cfg Config) owner {
	// Every kernel that can load the programs has this option.
	cookie, _ := unix.GetsockoptUint64(host.query.fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	return owner{Namespace: cookie, Addrs: cfg.Addrs, Low: cfg.Low, High: cfg.High}
}

func (o owner) overlaps(other owner) bool {
	return o.Namespace == other.Namespace && o.Low <= other.High && other.Low <= o.High && o.hasAny(other.Addrs)
}

func (o owner) hasAny(addrs []netip.Addr) bool {
	return slices.ContainsFunc(o.Addrs, func(a netip.Addr) bool { return slices.Contains(addrs, a) })
}

// folder holds the pins of one process.
type folder struct {
	path       string
	generation uint64 // higher for a later one
	owner      owner  // zero if its process died before it could say
	lock       *os.File
}

// checkPinDir reports whether dir is, or would be, on a BPF file system.
func checkPinDir(dir string) error {
	var info unix.Statfs_t
	err := unix.Statfs(dir, &info)
	for at := dir; errors.Is(err, fs.ErrNotExist) && at != filepath.Dir(at); {
		at = filepath.Dir(at)
		err = unix.Statfs(at, &info)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", dir, err)
	}
	if uint32(info.Type) != unix.BPF_FS_MAGIC {
		return fmt.Errorf("%s is not on a BPF file system", dir)
	}
	return nil
}

// lockDir locks a folder until the file is closed, or the process ends.
func lockDir(path string, patience time.Duration) (*os.File, error) {
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(patience); ; time.Sleep(2 * time.Millisecond) {
		if err = unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
			return dir, nil
		}
		if errors.Is(err, unix.EWOULDBLOCK) {
			if err = errLocked; time.Now().Before(deadline) {
				continue
			}
		}
		_ = dir.Close()
		return nil, fmt.Errorf("%s: %w", path, err)
	}
}

// listFolders returns the proxies' folders in dir, the latest first, unlocked.
func listFolders(dir string) (folders []*folder, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if match := folderName.FindStringSubmatch(entry.Name()); match != nil && entry.IsDir() {
			f := &folder{path: filepath.Join(dir, entry.Name())}
			f.generation, _ = strconv.ParseUint(match[1], 10, 64) // the pattern has checked it
			if json.Unmarshal([]byte(f.note(noteOwner)), &f.owner) != nil {
				f.owner = owner{}
			}
			folders = append(folders, f)
		}
	}
	slices.SortFunc(folders, func(a, b *folder) int { return cmp.Compare(b.generation, a.generation) })
	return folders, err
}

// newFolder makes a folder, and locks it. The caller has locked dir.
func newFolder(dir string, o owner, generation uint64) (*folder, error) {
	addr := strings.NewReplacer(".", "_", ":", "_").Replace(o.Addrs[0].String()) // no name there may have a dot
	f := &folder{path: filepath.Join(dir, fmt.Sprintf("mediaproxy_%s_%d-%d_%d", addr, o.Low, o.High, generation)), generation: generation, owner: o}
	text, err := json.Marshal(o)
	if err != nil {
		return nil, err
	}
	if err := os.Mkdir(f.path, 0o700); err != nil {
		return nil, err
	}
	if f.lock, err = lockDir(f.path, 0); err == nil {
		err = f.setNote(noteOwner, string(text))
	}
	if err != nil {
		return nil, errors.Join(err, f.remove(), f.Close())
	}
	return f, nil
}

func (f *folder) at(name string) string { return filepath.Join(f.path, name) }

// note returns "" for one that is not there.
func (f *folder) note(name string) string {
	text, _ := os.Readlink(f.at(name))
	return text
}

func (f *folder) setNote(name, text string) error { return os.Symlink(text, f.at(name)) }

// pin leaves m's other pins in place, which Map.Pin would move.
func (f *folder) pin(name string, m *ebpf.Map) error {
	twin, err := m.Clone()
	if err != nil {
		return err
	}
	return errors.Join(twin.Pin(f.at(name)), twin.Close())
}

func (f *folder) open(name string) (*ebpf.Map, error) { return ebpf.LoadPinnedMap(f.at(name), nil) }

func segmentName(array string, n int) string { return array + "_" + strconv.Itoa(n) }

// leased reports whether the folder's programs may still be forwarding.
func (f *folder) leased() bool {
	m, err := f.open(bpfMapLease)
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	defer m.Close()
	var end int64
	return m.Lookup(uint32(0), &end) != nil || monotonic() <= end
}

// endLease stops the folder's programs, even those that cannot be detached from here.
func (f *folder) endLease() {
	if m, err := f.open(bpfMapLease); err == nil {
		_ = m.Put(uint32(0), int64(0)) // else it runs out by itself
		_ = m.Close()
	}
}

// remove deletes the folder. The owner goes last, so that a process that dies
// halfway leaves a folder that the next one knows for its own.
func (f *folder) remove() error {
	entries, err := os.ReadDir(f.path)
	err = errors.Join(unlessGone(err), unlessGone(os.Remove(f.at(noteLayout))))
	for _, entry := range entries {
		if entry.Name() != noteOwner {
			err = errors.Join(err, unlessGone(os.Remove(f.at(entry.Name()))))
		}
	}
	if err != nil {
		return err
	}
	return errors.Join(unlessGone(os.Remove(f.at(noteOwner))), unlessGone(os.Remove(f.path)))
}

// Close unlocks the folder.
func (f *folder) Close() error {
	if f.lock == nil {
		return nil
	}
	return f.lock.Close()
}

func unlessGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

package folder

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"mediaproxy/internal/hosts/hoststest"
)

// smallDisk mounts a file system that only this test's goroutine sees, and that
// goes with its thread.
func smallDisk(t *testing.T) string {
	dir := t.TempDir()
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		hoststest.Missing(t, "a mount namespace takes root: "+err.Error())
	}
	must(t, unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
	must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=2m"))
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

func TestAFullDisk(t *testing.T) {
	disk, want := smallDisk(t), model{}
	dir, filler := filepath.Join(disk, "state"), filepath.Join(disk, "filler")
	s, err := open(dir, quiet, maxRing)
	must(t, err)
	for i := range 100 {
		want.write(s, put(fmt.Sprint(i), 1000))
	}
	must(t, errors.Join(s.tend(), s.Admit()))

	if err := os.WriteFile(filler, make([]byte, 2<<20), 0o600); !errors.Is(err, unix.ENOSPC) {
		t.Fatalf("the disk is not full: %v", err)
	}
	for i := range 3000 { // the running calls change, for several rounds of the journal
		want.write(s, put(fmt.Sprint(i%100), 900+i%101))
		if i%200 == 0 {
			must(t, s.tend())
		}
	}
	must(t, s.release())
	s = still(t, dir)
	want.check(t, s)
	if !errors.Is(s.Admit(), errFull) || !errors.Is(s.Health(), errFull) {
		t.Fatalf("Admit says %v, and Health %v", s.Admit(), s.Health())
	}

	for i := range 2000 { // more than the reserve and the journal hold
		want.write(s, put(fmt.Sprint("more", i), 1000))
		s.Settle()
	}
	if err := s.tend(); err == nil || !s.behind.Load() || !errors.Is(s.Health(), errFull) {
		t.Fatalf("the checkpoint gave %v, and Health says %v", err, s.Health())
	}
	want.check(t, s)

	must(t, unix.Mount("", disk, "", unix.MS_REMOUNT, "size=16m"))
	must(t, errors.Join(s.tend(), s.Admit(), s.Health(), s.release()))
	s = still(t, dir)
	defer kill(t, s)
	want.check(t, s)
}

func TestFilesSpoiltWhileInUse(t *testing.T) {
	for _, name := range []string{journalName, databaseName} {
		s := still(t, t.TempDir())
		s.Write(put("a", 100))
		must(t, os.Truncate(filepath.Join(s.dir, name), 0))
		s.Write(put("b", 100))
		for range 2 {
			if _ = s.tend(); s.Health() == nil {
				t.Errorf("%s is empty, and Health says nothing", name)
			}
		}
		_ = s.release()
	}
	s := still(t, t.TempDir())
	defer kill(t, s)
	must(t, os.RemoveAll(s.dir))
	if must(t, s.tend()); !errors.Is(s.Health(), errRemoved) || s.Admit() != nil {
		t.Errorf("Health says %v, and Admit %v", s.Health(), s.Admit())
	}
}

func TestRecordsTakeNoMemory(t *testing.T) {
	s, err := open(t.TempDir(), quiet, maxRing)
	must(t, err)
	defer kill(t, s)
	for i := range 4000 {
		s.Write(put(fmt.Sprint(i), 2000))
	}
	must(t, s.tend())
	contents(t, s)
	smaps, err := os.ReadFile("/proc/self/smaps")
	must(t, err)
	mappings := regexp.MustCompile(`(?s)`+regexp.QuoteMeta(s.dir)+`.*?\nRss: *(\d+)`).FindAllSubmatch(smaps, -1)
	if len(mappings) != 2 {
		t.Fatalf("%d files are mapped", len(mappings))
	}
	for _, m := range mappings {
		if kB, _ := strconv.Atoi(string(m[1])); kB > 2048 {
			t.Errorf("%d kB of a file are resident", kB)
		}
	}
}

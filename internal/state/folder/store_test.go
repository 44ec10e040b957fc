package folder

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"mediaproxy/internal/state"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var quiet = slog.New(slog.DiscardHandler)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never so: %s", what)
		}
	}
}

// still opens a store with the smallest journal and no checkpoints but the
// test's own. Its release is a kill.
func still(t testing.TB, dir string) *Store {
	t.Helper()
	s, err := open(dir, quiet, minRing)
	must(t, err)
	return s
}

func kill(t testing.TB, s *Store) { must(t, s.release()) }

func running(t testing.TB, dir string) *Store {
	t.Helper()
	s := still(t, dir)
	go s.run()
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// model is what a store should hold, by "table/key".
type model map[string]string

var tables = []state.Table{"call", "calls"} // one name begins with the other

func (m model) write(s *Store, ops ...state.Op) {
	s.Write(ops...)
	for _, op := range ops {
		if name := string(op.Table) + "/" + op.Key; op.Value == nil {
			delete(m, name)
		} else {
			m[name] = string(op.Value)
		}
	}
}

func contents(t testing.TB, s *Store) model {
	t.Helper()
	found := model{}
	for _, table := range tables {
		must(t, s.Load(table, func(key string, value []byte) error {
			name := string(table) + "/" + key
			if _, twice := found[name]; twice {
				return fmt.Errorf("%s is shown twice", name)
			}
			found[name] = string(value)
			return nil
		}))
	}
	return found
}

func (m model) check(t testing.TB, s *Store) {
	t.Helper()
	if got := contents(t, s); !maps.Equal(got, m) {
		t.Fatalf("the store's %d records are not the %d that were written", len(got), len(m))
	}
}

func put(key string, size int) state.Op {
	return state.Op{Table: "call", Key: key, Value: bytes.Repeat([]byte(key+"."), size)[:size]}
}

func randomOps(r *rand.Rand) []state.Op {
	ops := make([]state.Op, 1+r.IntN(3))
	for i := range ops {
		ops[i] = state.Op{Table: tables[r.IntN(2)], Key: fmt.Sprint("s", r.IntN(100))}
		if r.IntN(4) > 0 {
			ops[i].Value = put(fmt.Sprint(r.Int()), r.IntN(4)*r.IntN(500)).Value // some are empty
		}
	}
	return ops
}

func TestAKillLosesNothing(t *testing.T) {
	dir, want, r := t.TempDir(), model{}, rand.New(rand.NewPCG(1, 1))
	for range 60 {
		s := still(t, dir)
		want.check(t, s)
		for range r.IntN(120) {
			want.write(s, randomOps(r)...)
			if s.behind.Load() || r.IntN(80) == 0 {
				want.check(t, s)
				must(t, s.checkpoint())
			}
		}
		first, _ := s.journal.span(s.journal.tail, min(20, s.journal.size()-(s.journal.tail-s.journal.head)))
		copy(first, "\x09\x00\x00\x00half of a frame.") // the kill came within a write
		must(t, s.release())
	}
}

func TestAPowerCutLeavesAStateThatOnceWas(t *testing.T) {
	dir, r := t.TempDir(), rand.New(rand.NewPCG(2, 2))
	path, lost := filepath.Join(dir, journalName), 0
	for range 30 {
		s := still(t, dir)
		old, want := bytes.Clone(s.journal.mapped), contents(t, s)
		want.write(s, randomOps(r)...)
		must(t, s.checkpoint())
		history := []model{maps.Clone(want)}
		for range 20 {
			want.write(s, randomOps(r)...)
			history = append(history, maps.Clone(want))
		}
		disk := bytes.Clone(s.journal.mapped)
		must(t, s.release())
		for at := 0; at < len(disk); at += 4096 {
			if r.IntN(4) == 0 {
				copy(disk[at:], old[at:at+4096])
			}
		}
		disk[atBoot] ^= 1
		must(t, os.WriteFile(path, disk, 0o600))

		s = still(t, dir)
		got := contents(t, s)
		for len(history) > 0 && !maps.Equal(got, history[len(history)-1]) {
			history, lost = history[:len(history)-1], lost+1
		}
		if len(history) == 0 {
			t.Fatal("the records never were like this")
		}
		if a, b := s.journal.span(s.journal.tail, s.journal.size()-(s.journal.tail-s.journal.head)); len(bytes.Trim(a, "\x00"))+len(bytes.Trim(b, "\x00")) > 0 {
			t.Fatal("frames from beyond the gap are still there")
		}
		must(t, s.release())
	}
	if lost == 0 {
		t.Error("no cut lost anything, so nothing was tried")
	}
}

// The writers outrun the journal, and one record is larger than all of it.
func TestWhatIsSettledIsOnDisk(t *testing.T) {
	s := running(t, t.TempDir())
	var writers sync.WaitGroup
	for w := range 4 {
		writers.Go(func() {
			for i := range 200 {
				s.Write(put(fmt.Sprint(w, "-", i%50), 1000+i))
			}
			key := fmt.Sprint("large", w)
			s.Write(put(key, 2*minRing))
			s.Settle()
			slow := s.Health() != nil
			s.storing.Lock()
			defer s.storing.Unlock()
			found := false
			_ = s.db.each([]byte("\x04call"+key), func(_, _ []byte) error { found = true; return nil })
			if !found && !slow {
				t.Errorf("%s is settled but not stored", key)
			}
		})
	}
	writers.Wait()
	want := contents(t, s)
	must(t, s.Close())
	s.Write(put("late", 1))
	if len(want) != 204 || len(want["call/3-49"]) != 1199 {
		t.Fatalf("it held %d records", len(want))
	}
	want.check(t, running(t, s.dir))
}

func TestChangesReachTheDatabaseUnasked(t *testing.T) {
	s := running(t, t.TempDir())
	s.Write(put("secret", 100))
	await(t, "the journal is empty", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.journal.head == s.journal.tail
	})
	if bytes.Contains(s.journal.mapped, []byte("secret")) {
		t.Error("the record lingers in the journal")
	}
}

func TestChurnDoesNotGrowTheFiles(t *testing.T) {
	s := still(t, t.TempDir())
	defer kill(t, s)
	var sizes []int
	for i := range 4000 {
		s.Write(put(fmt.Sprint(i), 900), state.Op{Table: "call", Key: fmt.Sprint(i - 200)})
		if i%50 == 0 {
			must(t, errors.Join(s.checkpoint(), s.inspect()))
		}
		if i%1000 == 999 {
			sizes = append(sizes, len(files(t, s.dir)[databaseName]))
		}
	}
	if sizes[3] > sizes[0]*5/4 {
		t.Errorf("the database grew: %v", sizes)
	}
}

func TestWriteAllocatesNothing(t *testing.T) {
	s, ops := still(t, t.TempDir()), []state.Op{put("a", 300)}
	defer kill(t, s)
	if n := testing.AllocsPerRun(100, func() { s.Write(ops...); s.Settle() }); n > 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestAMisnamedRecordSpoilsNoOther(t *testing.T) {
	s := still(t, t.TempDir())
	longest := strings.Repeat("k", state.MaxKey)
	s.Write(put(longest+"k", 1), put(longest, 1), put("", 1), state.Op{Key: "a", Value: []byte{1}})
	must(t, s.release())
	model{"call/" + longest: "k"}.check(t, running(t, s.dir))
}

func TestTheFolderIsPrivateAndLocked(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "state")
	first := running(t, dir)
	if _, err := Open(dir, quiet); !errors.Is(err, ErrLocked) || !strings.Contains(err.Error(), filepath.Join(dir, databaseName)) {
		t.Errorf("a second Open gave %v", err)
	}
	must(t, first.Close())
	must(t, os.Chmod(filepath.Join(dir, databaseName), 0o644))
	running(t, dir)
	for _, name := range []string{".", databaseName, journalName, lockName} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Mode().Perm()&0o077 != 0 && runtime.GOOS != "windows" {
			t.Errorf("%s is not private: %v", name, err)
		}
	}
}

func TestAFirstStartThatWasCutShort(t *testing.T) {
	dir := t.TempDir()
	must(t, still(t, dir).release())
	must(t, os.Rename(filepath.Join(dir, databaseName), filepath.Join(dir, databaseName+".new")))
	model{}.check(t, running(t, dir))
}

// BenchmarkWrite leaves out the checkpoints, which no writer waits for.
func BenchmarkWrite(b *testing.B) {
	s, err := open(b.TempDir(), quiet, maxRing)
	must(b, err)
	defer kill(b, s)
	ops := make([]state.Op, 1000)
	for i := range ops {
		ops[i] = put(fmt.Sprint(i), 1000)
	}
	for i := 0; b.Loop(); i++ {
		s.Write(ops[i%len(ops):][:1]...)
		if s.journal.filling() {
			b.StopTimer()
			must(b, s.checkpoint())
			b.StartTimer()
		}
	}
}

// BenchmarkOpen opens and loads 50,000 calls of two legs.
func BenchmarkOpen(b *testing.B) {
	dir := b.TempDir()
	s, err := Open(dir, quiet)
	must(b, err)
	for i := range 50_000 {
		s.Write(put(fmt.Sprint(i), 1500))
		s.Settle()
	}
	must(b, s.Close())
	for b.Loop() {
		s, err := Open(dir, quiet)
		must(b, err)
		must(b, s.Load("call", func(string, []byte) error { return nil }))
		must(b, s.Close())
	}
}

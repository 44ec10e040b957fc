package folder

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"mediaproxy/internal/state"
)

// image is the bytes of a folder's files.
type image map[string][]byte

func files(t testing.TB, dir string) image { return filesOf(t, os.DirFS(dir)) }

func filesOf(t testing.TB, dir fs.FS) image {
	t.Helper()
	im := image{}
	for _, name := range []string{databaseName, journalName} {
		if data, err := fs.ReadFile(dir, name); !errors.Is(err, fs.ErrNotExist) {
			must(t, err)
			im[name] = data
		}
	}
	return im
}

func (im image) save(t testing.TB, dir string) {
	t.Helper()
	for _, name := range []string{databaseName, journalName} {
		_ = os.Remove(filepath.Join(dir, name))
		if im[name] != nil {
			must(t, os.WriteFile(filepath.Join(dir, name), im[name], 0o600))
		}
	}
}

func (im image) with(name string, data []byte) image {
	changed := maps.Clone(im)
	if changed[name] = data; data == nil {
		delete(changed, name)
	}
	return changed
}

// sample fills a folder as a killed process would leave it, with branch, long
// and free pages, and changes that only the journal has. The records must stay
// as they are: the fixture was made with them.
func sample(t testing.TB) (image, model) {
	s, want := still(t, t.TempDir()), model{}
	for i := range 40 {
		want.write(s, put(fmt.Sprint("c", i), 20*i))
	}
	want.write(s, put("long", 6000), state.Op{Table: "calls", Key: "empty", Value: []byte{}})
	must(t, s.checkpoint())
	want.write(s, state.Op{Table: "call", Key: "c7"})
	must(t, s.checkpoint())
	want.write(s, put("recent", 300), state.Op{Table: "call", Key: "c8"})
	want.write(s, put("c9", 5))
	must(t, s.release())
	return files(t, s.dir), want
}

// The fixture is a folder that the first release wrote. Never make it anew.
func TestFormat1StillOpens(t *testing.T) {
	if native.Uint16([]byte{1, 0}) != 1 {
		t.Skip("bbolt files are in the byte order of the machine that wrote them")
	}
	fixture, err := zip.OpenReader("testdata/format1.zip")
	must(t, err)
	defer fixture.Close()
	dir := t.TempDir()
	filesOf(t, fixture).save(t, dir)
	_, want := sample(t)
	s := running(t, dir)
	want.check(t, s)
	want.write(s, put("new", 10))
	must(t, s.Close())
	want.check(t, running(t, dir))
}

func edited(t *testing.T, data []byte, edit func(*bbolt.Tx) error) []byte {
	dir := t.TempDir()
	image{databaseName: data}.save(t, dir)
	d := &database{path: filepath.Join(dir, databaseName)}
	must(t, d.open())
	must(t, errors.Join(d.bolt.Update(edit), d.bolt.Close()))
	return files(t, dir)[databaseName]
}

func flipped(data []byte, at int) []byte {
	data = bytes.Clone(data)
	data[at] ^= 4
	return data
}

func TestBadFilesAreNamedAndLeftAlone(t *testing.T) {
	good, _ := sample(t)
	other, _ := sample(t)
	db, journal := good[databaseName], good[journalName]
	newer := bytes.Clone(journal)
	le.PutUint32(newer[atVersion:], version+1)
	le.PutUint32(newer[atSum:], crc32.Checksum(newer[:atSum], castagnoli))
	type fault struct {
		name, file string
		data       []byte
		want       error
	}
	faults := []fault{
		{"newer", journalName, newer, ErrNewer},
		{"newer", databaseName, edited(t, db, func(tx *bbolt.Tx) error {
			return errors.Join(tx.DeleteBucket(recordsBucket), tx.Bucket(aboutBucket).Put(versionKey, le.AppendUint32(nil, version+1)))
		}), ErrNewer},
		{"of another program", databaseName, edited(t, nil, func(tx *bbolt.Tx) error {
			_, err := tx.CreateBucket([]byte("theirs"))
			return err
		}), ErrDamaged},
		{"older than the journal", databaseName, edited(t, db, func(tx *bbolt.Tx) error {
			sum, err := getSummary(tx)
			sum.Stored--
			return errors.Join(err, putSummary(tx, sum))
		}), ErrDamaged},
		{"first header flipped", databaseName, flipped(db, 50), ErrDamaged},
		{"second header flipped", databaseName, flipped(db, pageSize+50), ErrDamaged},
		{"record flipped", databaseName, bytes.ReplaceAll(db, []byte("c33.c33"), []byte("c33.c32")), ErrDamaged},
		{"tail flipped", journalName, flipped(journal, atTail), ErrDamaged},
	}
	if len(bootID()) > 0 {
		faults = append(faults, fault{"record flipped", journalName, flipped(journal, bytes.Index(journal, []byte("recent."))), ErrDamaged})
	}
	for file, data := range good {
		for name, data := range map[string][]byte{
			"missing": nil, "empty": {}, "halved": data[:len(data)/2], "a byte short": data[:len(data)-1],
			"zeroed": make([]byte, len(data)), "text": bytes.Repeat([]byte("notes\n"), 20000), "of another folder": other[file],
		} {
			faults = append(faults, fault{name, file, data, ErrDamaged})
		}
	}
	for _, f := range faults {
		t.Run(f.file+" "+f.name, func(t *testing.T) {
			dir, bad := t.TempDir(), good.with(f.file, f.data)
			bad.save(t, dir)
			s, err := Open(dir, quiet)
			if err == nil {
				_ = s.Close()
			}
			if !errors.Is(err, f.want) || !strings.Contains(err.Error(), filepath.Join(dir, f.file)) {
				t.Errorf("got %v", err)
			}
			if !maps.EqualFunc(files(t, dir), bad, bytes.Equal) {
				t.Error("the files have changed")
			}
		})
	}
}

// FuzzDamage spoils a folder. Each four bytes of the input are a place and a
// change. The store must refuse the folder untouched, or have every record and
// go on working.
func FuzzDamage(f *testing.F) {
	good, want := sample(f)
	// Places are counted from the heads of pages, and among the bytes in use.
	var places [2][]int
	names := [2]string{databaseName, journalName}
	for i, name := range names {
		for at, b := range good[name] {
			inUse := len(bytes.Trim(good[name][at&^63:][:64], "\x00")) > 0
			if inUse && (at%pageSize < 320 || i == 1 || b != '.' && at%16 == 0) && (i == 0 || at < atBoot || at >= headerSize) {
				places[i] = append(places[i], at)
			}
		}
	}
	for i := range 48 {
		f.Add([]byte{byte(i), byte(i * 37), byte(i / 2), 1 << (i % 8)})
	}
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, spoil []byte) {
		bad := image{databaseName: bytes.Clone(good[databaseName]), journalName: bytes.Clone(good[journalName])}
		for ; len(spoil) >= 4; spoil = spoil[4:] {
			i := int(spoil[0] & 7 / 7)
			if len(bootID()) == 0 {
				i = 0 // damage to the journal would pass for a power cut
			}
			bad[names[i]][places[i][int(le.Uint16(spoil[1:]))%len(places[i])]] ^= spoil[3]
		}
		bad.save(t, dir)
		s, err := open(dir, quiet, minRing)
		if err != nil {
			if !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrNewer) || !maps.EqualFunc(files(t, dir), bad, bytes.Equal) {
				t.Fatalf("got %v, or the files have changed", err)
			}
			return
		}
		want := maps.Clone(want)
		want.check(t, s)
		want.write(s, put("c20", 5000), put("c39", 1), state.Op{Table: "call", Key: "long"})
		must(t, errors.Join(s.checkpoint(), s.release()))
		s = still(t, dir)
		defer kill(t, s)
		want.check(t, s)
	})
}

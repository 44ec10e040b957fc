package change_test

import (
	"reflect"
	"testing"

	"mediaproxy/internal/state"
	"mediaproxy/internal/state/change"
)

var ops = []state.Op{{Table: "t", Key: "a", Value: []byte("xy")}, {Table: "t", Key: "b"}, {Table: "t", Key: "c", Value: []byte{}}}

func TestTheFormStays(t *testing.T) {
	const want = "\x03\x00\x03\x00\x00\x00\x01taxy" + "\x03\x00\x00\x00\x00\x00\x01tb" + "\x03\x00\x01\x00\x00\x00\x01tc"
	if got := change.Append(nil, ops); string(got) != want {
		t.Errorf("got %q", got)
	}
	read, added := change.Set{}, change.Set{}
	added.Add(ops)
	if err := read.Read([]byte(want)); err != nil || !reflect.DeepEqual(read, added) {
		t.Errorf("read %q (%v), want %q", read, err, added)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(change.Append(nil, ops))
	f.Add([]byte("\x03\x00\xff\xff\xff\xff\x01ta"))
	f.Fuzz(func(t *testing.T, list []byte) {
		set, again := change.Set{}, change.Set{}
		if set.Read(list) != nil {
			return
		}
		if err := again.Read(set.Append(nil)); err != nil || !reflect.DeepEqual(set, again) {
			t.Fatalf("%q came back as %q (%v)", set, again, err)
		}
	})
}

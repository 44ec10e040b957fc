package sip

import (
	"encoding/json"
	"os"
	"testing"

	"mediaproxy/control"
	"mediaproxy/internal/state"
)

// recodings read a record of each table, use it, and write it again.
var recodings = map[state.Table]func([]byte) ([]byte, error){
	"sip.locations": recode[location], "sip.clients": recode[client], "sip.aliases": recode[activation],
	"sip.calls": recode[call], "sip.members": recode[member], "sip.emergencies": recode[emergency],
	"sip.far": recode[farSession], "sip.subscriptions": recode[subscription], "sip.sessions": recode[preSession],
}

func recode[R record](value []byte) ([]byte, error) {
	row, err := decode[R](value)
	if err != nil {
		return nil, err
	}
	var t table[R]
	t.commit(row.key(), &row)
	switch row := record(row).(type) {
	case call:
		indicate(row.Info, higher(row.Priority, control.Normal), control.Normal).Part()
	case member:
		row.Request("BYE").Bytes()
		row.Origin.stamp("v=0\no=- 1 1 IN IP4 127.0.0.1\n")
	}
	return encode(&row), nil
}

// firstFormat has a record of each table, as format 1 was first written.
func firstFormat(t testing.TB) (rows map[state.Table]json.RawMessage) {
	if err := json.Unmarshal(must(os.ReadFile("testdata/format1.json")), &rows); err != nil {
		t.Fatal(err)
	}
	return rows
}

// within reports whether JSON has kept all that it had. It may have gained members.
func within(before, after json.RawMessage) bool {
	var had, has map[string]json.RawMessage
	if json.Unmarshal(before, &had) != nil || had == nil || json.Unmarshal(after, &has) != nil {
		return string(before) == string(after)
	}
	for name := range had {
		if !within(had[name], has[name]) {
			return false
		}
	}
	return true
}

func TestTheFirstFormatIsStillRead(t *testing.T) {
	rows := firstFormat(t)
	for name := range new(records).tables() {
		if back, err := recodings[name](append([]byte{1}, rows[name]...)); err != nil || !within(rows[name], back[1:]) {
			t.Errorf("%s: %s became %s (%v)", name, rows[name], back, err)
		}
	}
}

func FuzzRecords(f *testing.F) {
	for _, row := range firstFormat(f) {
		f.Add(append([]byte{format}, row...))
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		for name, recode := range recodings {
			if first, err := recode(value); err == nil {
				if second, err := recode(first); err != nil || string(first) != string(second) {
					t.Fatalf("%s: %s became %s (%v)", name, first, second, err)
				}
			}
		}
	})
}

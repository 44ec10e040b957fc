package plane

import (
	"testing"

	"pgregory.net/rapid"

	"mediaproxy/floor"
)

func TestSeatMapIsAMap(t *testing.T) {
	keys := rapid.Custom(func(t *rapid.T) seatKey {
		remote := endpoint{IP: [16]byte{15: rapid.ByteMax(1).Draw(t, "host")}, Port: rapid.Uint16Max(2).Draw(t, "port")}
		return seatKey{remote, rapid.Uint8Max(1).Draw(t, "interface"), lane(rapid.Uint8Max(uint8(lanes-1)).Draw(t, "lane"))}
	})
	seats := rapid.SampledFrom([]seat{
		{}, {signalled: 1}, {signalled: 1, shared: 1, ids: 7}, {signalled: 1, shared: 1, ids: ^floor.SSRC(0), exclusive: true},
		{signalled: 2}, {signalled: 2, shared: 1, ids: 7, exclusive: true}, {signalled: 2, shared: 2, ids: 3},
	})
	rapid.Check(t, func(t *rapid.T) {
		var m seatMap
		model := map[seatKey]seat{}
		for _, key := range rapid.SliceOfN(keys, 100, 200).Draw(t, "keys") {
			model[key] = seats.Draw(t, "seat")
			m.put(key, model[key])
			for key, want := range model {
				if got := m.get(key); got != want {
					t.Fatalf("%+v has %+v, want %+v", key, got, want)
				}
			}
		}
		for key := range model {
			m.put(key, seat{})
		}
		if len(m.sole)+len(m.rest) > 0 {
			t.Fatalf("%+v is left", m)
		}
	})
}

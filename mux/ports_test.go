package mux

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
)

func newMux(t *testing.T, addr netip.Addr, low, high uint16) *Mux {
	m := must(New(Config{Addrs: []netip.Addr{addr}, Low: low, High: high, Workers: 2}))(t)
	t.Cleanup(m.Close)
	return m
}

func TestPairsAreEvenAndTheRangeIsUsedWhole(t *testing.T) {
	addr := newAddr()
	m := newMux(t, addr, 20001, 20008)
	for i, step := range []struct {
		use  Use
		want uint16
	}{{UseRTP, 20002}, {UseControl, 20008}, {UseRTP, 20004}, {UseDatagram, 20007}, {UseRTP, 0}, {UseControl, 20006}, {UseControl, 20001}, {UseControl, 0}} {
		if got, err := m.Bind(Binding{Addr: addr, Use: step.use}); got.Port() != step.want || step.want == 0 && !errors.Is(err, ErrNoPorts) {
			t.Fatalf("step %d: got %v, %v; want port %d", i, got, err, step.want)
		}
	}
	if s := m.Stats(); s.Ports != 8 || s.FreePorts != 0 {
		t.Errorf("%+v", s)
	}
}

func TestAFreedPortRestsUnlessNobodyKnewIt(t *testing.T) {
	addr := newAddr()
	m, pair := newMux(t, addr, 20000, 20001), Binding{Addr: addr, Use: UseRTP}
	m.Abandon(must(m.Bind(pair))(t))
	local := must(m.Bind(pair))(t)
	freed := clock()
	m.Unbind(local)
	r := &rig{T: t, Mux: m}
	r.eventually("it is free again", func() bool { _, err := m.Bind(pair); return err == nil })
	if clock() < freed.add(portRest) {
		t.Error("it did not rest")
	}
}

func TestAPortThatAnotherHoldsIsNeverJoined(t *testing.T) {
	addr := newAddr()
	shared := Binding{Addr: addr, Use: UseRTP, Shared: true}
	first, second := newMux(t, addr, 20000, 20005), newMux(t, addr, 20000, 20005)
	must(first.Bind(shared))(t)
	must(newMux(t, addr, 20003, 20003).Bind(Binding{Addr: addr, Use: UseControl, Shared: true}))(t)
	if got := must(second.Bind(shared))(t); got.Port() != 20004 || second.Stats().Ports != 2 {
		t.Errorf("got %s, with %d ports bound", got, second.Stats().Ports)
	}
}

func TestAWrongAddressIsNamedAtTheStart(t *testing.T) {
	for addr, cause := range map[string]string{"192.0.2.1": "does not have", "0.0.0.0": "unicast", "ff02::1": "unicast"} {
		_, err := New(Config{Addrs: []netip.Addr{netip.MustParseAddr(addr)}, Low: 20000, High: 20010})
		if err == nil || !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), addr) {
			t.Errorf("%s: got %v", addr, err)
		}
	}
}

package ebpf

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"mediaproxy/mux"
)

// These have twins in bpf/maps.h.
const (
	scopeAny  = 0x80
	scopeBits = 8
)

// local is a media address.
type local struct {
	addr   netip.Addr
	served bool // the program is attached to its device
}

// locals are the media addresses, in the order by which the maps name them.
type locals []local

// find returns -1 for an address that is not a media address.
func (ls locals) find(addr netip.Addr) int {
	for i := range ls {
		if ls[i].addr == addr {
			return i
		}
	}
	return -1
}

// key also reports whether the program sees the packets of k.
func (ls locals) key(k mux.Key) (bpfKey, bool) {
	i := ls.find(k.Local.Addr())
	if i < 0 || !ls[i].served {
		return bpfKey{}, false
	}
	key := bpfKey{
		From: wireAddress(k.From.Addr()), FromPort: wire16(k.From.Port()),
		Scope: uint32(i), LocalPort: wire16(k.Local.Port()),
	}
	if k.Any {
		key.Scope |= scopeAny
	} else {
		key.Ssrc = wire32(uint32(k.SSRC))
	}
	return key, true
}

// muxKey undoes key.
func (ls locals) muxKey(k *bpfKey) mux.Key {
	return mux.Key{
		Local: netip.AddrPortFrom(ls[k.Scope&^scopeAny].addr, wire16(k.LocalPort)),
		From:  netip.AddrPortFrom(addrOf(&k.From.Word), wire16(k.FromPort)),
		SSRC:  mux.SSRC(wire32(k.Ssrc)), Any: k.Scope&scopeAny != 0,
	}
}

// key leaves out the rate, which a route keeps in its key.
func (r *bpfRoute) key() bpfKey {
	key := r.Key
	key.Scope &= 1<<scopeBits - 1
	return key
}

func wireTarget(t mux.Target, local int, hop hopID) bpfTarget {
	return bpfTarget{
		To: wireAddress(t.To.Addr()), ToPort: wire16(t.To.Port()),
		Local: uint8(local), LocalPort: wire16(t.Local.Port()),
		Hop: uint16(hop), Tos: uint8(t.DSCP) << 2,
	}
}

// target undoes wireTarget.
func (ls locals) target(t *bpfTarget) mux.Target {
	return mux.Target{
		Local: netip.AddrPortFrom(ls[t.Local].addr, wire16(t.LocalPort)),
		To:    netip.AddrPortFrom(addrOf(&t.To.Word), wire16(t.ToPort)),
		DSCP:  mux.DSCP(t.Tos >> 2),
	}
}

func wireAddress(addr netip.Addr) (a bpfAddress) {
	*(*[16]byte)(unsafe.Pointer(&a.Word)) = addr.As16()
	return a
}

// addrOf undoes wireAddress.
func addrOf(words *[4]uint32) netip.Addr {
	return netip.AddrFrom16(*(*[16]byte)(unsafe.Pointer(words))).Unmap()
}

// wire16 converts between host and network byte order, either way.
func wire16(v uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)})
}

func wire32(v uint32) uint32 {
	return binary.NativeEndian.Uint32([]byte{byte(v >> 24), byte(v >> 16), byte(v >> 8), byte(v)})
}

package bench

import (
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	bpflink "github.com/cilium/ebpf/link"
)

// The sizes of the bare program's tables.
const bareStreams, bareCopies = 4096, 32768

// bareBPF is the least that a relay in the kernel can do: a look-up by SSRC, and
// for each listener a ready header and a corrected checksum. It checks nothing
// and counts nothing, and every stream has the same number of listeners.
type bareBPF struct {
	link             *link
	streams, headers *ebpf.Map // SSRC to the index of its first header, and those
	used             uint32    // headers
	owned            []io.Closer
}

// bareHeader is what a copy gets.
type bareHeader struct {
	Bytes [checksumOffset]byte // all before the UDP checksum
	Delta uint64               // what to add to the checksum of the copy before
}

func startBareBPF(l *link, p plan) (_ *bareBPF, err error) {
	f := &bareBPF{link: l}
	defer func() {
		if err != nil {
			f.stop()
			err = fmt.Errorf("load the bare forwarder: %w", err)
		}
	}()
	if f.streams, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Hash, KeySize: 4, ValueSize: 4, MaxEntries: bareStreams}); err != nil {
		return nil, err
	}
	f.owned = append(f.owned, f.streams)
	if f.headers, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: uint32(binary.Size(bareHeader{})), MaxEntries: bareCopies}); err != nil {
		return nil, err
	}
	f.owned = append(f.owned, f.headers)
	h := tcHook
	if p.relay == byBareXDP {
		h = xdpHook
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: h.kind, Instructions: f.program(h, p.copies)})
	if err != nil {
		return nil, err
	}
	f.owned = append(f.owned, program)
	return f, l.Proxy.Do(func() (err error) {
		var attached bpflink.Link
		if h == xdpHook {
			attached, err = bpflink.AttachXDP(bpflink.XDPOptions{Program: program, Interface: l.Proxy.Index, Flags: bpflink.XDPDriverMode})
		} else {
			attached, err = bpflink.AttachTCX(bpflink.TCXOptions{Program: program, Interface: l.Proxy.Index, Attach: ebpf.AttachTCXIngress})
		}
		if err == nil {
			f.owned = append(f.owned, attached)
		}
		return err
	})
}

func (f *bareBPF) stop() {
	for _, c := range slices.Backward(f.owned) {
		_ = c.Close()
	}
}

func (f *bareBPF) add(s *stream) (netip.AddrPort, error) {
	l, first := f.link, f.used
	own, payload := netip.AddrPortFrom(l.Proxy.IP4, barePort), make([]byte, rtpSize)
	checksum := func(frame []byte) uint64 { return uint64(binary.NativeEndian.Uint16(frame[checksumOffset:])) }
	before, err := l.frame(s.from, own, payload)
	if err != nil {
		return own, err
	}
	for _, to := range s.listeners {
		nextHop := l.Peers.MAC
		if peerNet.Contains(to.Addr()) {
			nextHop = routerMAC
		}
		frame, err := wrap(l.Proxy.MAC, nextHop, own, to, payload)
		if err != nil {
			return own, err
		}
		// The checksums of two frames with one payload differ by the same for any payload.
		header := bareHeader{Bytes: [checksumOffset]byte(frame), Delta: (checksum(frame) + 0xffff - checksum(before)) % 0xffff}
		if err := f.headers.Put(f.used, header); err != nil {
			return own, err
		}
		f.used, before = f.used+1, frame
	}
	return own, f.streams.Put(binary.BigEndian.AppendUint32(nil, uint32(s.ssrc)), first)
}

// hook is where a program runs.
type hook struct {
	kind          ebpf.ProgramType
	data, dataEnd int16 // offsets in its context
	pass          int32
}

var (
	tcHook  = hook{kind: ebpf.SchedCLS, data: 76, dataEnd: 80, pass: 0} // struct __sk_buff, TC_ACT_OK
	xdpHook = hook{kind: ebpf.XDP, data: 0, dataEnd: 4, pass: 2}        // struct xdp_md, XDP_PASS
)

const xdpTX = 3

// The registers that outlast a call, and the key's place on the stack.
const (
	regContext, regIndex, regLeft, regPacket = asm.R6, asm.R7, asm.R8, asm.R9
	keySlot                                  = -4
)

func (f *bareBPF) program(h hook, copies int) asm.Instructions {
	device := int32(f.link.Proxy.Index)
	findPacket := asm.Instructions{
		asm.LoadMem(regPacket, regContext, h.data, asm.Word),
		asm.LoadMem(asm.R2, regContext, h.dataEnd, asm.Word),
		asm.Mov.Reg(asm.R1, regPacket),
		asm.Add.Imm(asm.R1, payloadOffset+speechOffset),
		asm.JGT.Reg(asm.R1, asm.R2, "pass"),
	}
	lookUp := func(m *ebpf.Map, key asm.Register) asm.Instructions {
		return asm.Instructions{
			asm.StoreMem(asm.RFP, keySlot, key, asm.Word),
			asm.LoadMapPtr(asm.R1, m.FD()),
			asm.Mov.Reg(asm.R2, asm.RFP),
			asm.Add.Imm(asm.R2, keySlot),
			asm.FnMapLookupElem.Call(),
			asm.JEq.Imm(asm.R0, 0, "pass"),
		}
	}
	rewrite := lookUp(f.headers, regIndex)
	for at := int16(0); at < checksumOffset; at += 8 {
		rewrite = append(rewrite, asm.LoadMem(asm.R1, asm.R0, at, asm.DWord), asm.StoreMem(regPacket, at, asm.R1, asm.DWord))
	}
	rewrite = append(rewrite,
		asm.LoadMem(asm.R1, regPacket, checksumOffset, asm.Half),
		asm.LoadMem(asm.R2, asm.R0, checksumOffset, asm.DWord),
		asm.Add.Reg(asm.R1, asm.R2),
		asm.Mov.Reg(asm.R2, asm.R1),
		asm.RSh.Imm(asm.R2, 16),
		asm.Add.Reg(asm.R1, asm.R2), // the carry goes round
		asm.StoreMem(regPacket, checksumOffset, asm.R1, asm.Half),
	)
	code := slices.Concat(
		asm.Instructions{asm.Mov.Reg(regContext, asm.R1)},
		findPacket,
		asm.Instructions{asm.LoadMem(asm.R1, regPacket, payloadOffset+ssrcOffset, asm.Word)},
		lookUp(f.streams, asm.R1),
		asm.Instructions{asm.LoadMem(regIndex, asm.R0, 0, asm.Word), asm.Mov.Imm(regLeft, int32(copies-1))},
	)
	if copies > 1 { // all but the last are clones
		loop := slices.Concat(rewrite, asm.Instructions{
			asm.Mov.Reg(asm.R1, regContext), asm.Mov.Imm(asm.R2, device), asm.Mov.Imm(asm.R3, 0),
			asm.FnCloneRedirect.Call(),
		}, findPacket, asm.Instructions{
			asm.Add.Imm(regIndex, 1), asm.Sub.Imm(regLeft, 1), asm.JNE.Imm(regLeft, 0, "clone"),
		})
		loop[0] = loop[0].WithSymbol("clone")
		code = append(code, loop...)
	}
	send := asm.Instructions{asm.Mov.Imm(asm.R1, device), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call()}
	if h == xdpHook {
		send = asm.Instructions{asm.Mov.Imm(asm.R0, xdpTX)}
	}
	return slices.Concat(code, rewrite, send, asm.Instructions{asm.Return(), asm.Mov.Imm(asm.R0, h.pass).WithSymbol("pass"), asm.Return()})
}

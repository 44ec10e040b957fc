package ebpf

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	filterName = "mediaproxy"
	// pinnedFilterName marks a filter that a folder names, and that is no orphan.
	pinnedFilterName = "mediaproxy-pinned"
	// filterPriority puts the filter behind those that tc numbers by itself, as
	// TCX puts the program behind those already there.
	filterPriority = 0xc100
)

// filter is the program as a clsact filter, which outlives a killed process even
// unpinned. So that the next one can tell such an orphan from the filter of a
// proxy that is running, its owner holds a claim.
type filter struct {
	host   *host
	device int
	handle uint32
	claim  io.Closer
}

// claimFilter binds an abstract socket, which belongs to the network namespace
// and goes with the process. It fails while another holds the claim.
func claimFilter(host *host, device int, handle uint32) (*filter, error) {
	claim, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: fmt.Sprintf("@%s/filter/%d/%d", filterName, device, handle)})
	if err != nil {
		return nil, err
	}
	return &filter{host, device, handle, claim}, nil
}

func attachFilter(host *host, program *ebpf.Program, d device) (attachment, error) {
	info, err := program.Info()
	if err != nil {
		return nil, err
	}
	// The qdisc stays afterwards: others may have come to use it.
	err = host.handle.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: d.index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0),
	}})
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return nil, fmt.Errorf("this kernel has no TCX, and refuses a clsact qdisc: %w", err)
	}
	id, _ := info.ID() // no other filter has it for a handle
	f, err := claimFilter(host, d.index, uint32(id))
	if err != nil {
		return nil, err
	}
	if err := host.handle.FilterAdd(f.describe(program.FD(), filterName)); err != nil {
		_ = f.Close()
		return nil, fmt.Errorf("this kernel has no TCX, and refuses a BPF filter: %w", err)
	}
	return f, nil
}

// openFilter returns the filter that a folder names, if its device still has it.
func openFilter(host *host, in *folder, at site) attachment {
	for _, handle := range listFilters(host, at.device, pinnedFilterName) {
		if strconv.FormatUint(uint64(handle), 10) != in.note(at.String()) {
			continue
		}
		if f, err := claimFilter(host, at.device, handle); err == nil {
			return f
		}
		// A killed process may lose its claim a moment after its folder.
		return &filter{host: host, device: at.device, handle: handle, claim: io.NopCloser(nil)}
	}
	return nil
}

func (f *filter) describe(program int, name string) *netlink.BpfFilter {
	return &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: f.device, Parent: netlink.HANDLE_MIN_INGRESS, Handle: f.handle,
			Priority: filterPriority, Protocol: unix.ETH_P_ALL,
		},
		Fd: program, Name: name, DirectAction: true,
	}
}

func (f *filter) site() site { return site{hookFilter, f.device} }

func (f *filter) id() uint32 { return f.handle }

func (f *filter) takeOver(program *ebpf.Program, in *folder) (err error) {
	name := filterName
	if in != nil {
		if err = in.setNote(f.site().String(), strconv.FormatUint(uint64(f.handle), 10)); err == nil {
			name = pinnedFilterName
		}
	}
	return errors.Join(err, f.host.handle.FilterReplace(f.describe(program.FD(), name)))
}

func (f *filter) detach() error {
	if err := f.host.handle.FilterDel(f.describe(-1, "")); !errors.Is(err, unix.ENODEV) { // else it went with its device
		return err
	}
	return nil
}

func (f *filter) Close() error { return f.claim.Close() }

// listFilters returns the handles of a device's filters that have one of our names.
func listFilters(host *host, device int, name string) (handles []uint32) {
	filters, _ := host.handle.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: device}}, netlink.HANDLE_MIN_INGRESS)
	for _, candidate := range filters {
		if f, ok := candidate.(*netlink.BpfFilter); ok && f.Name == name && f.Priority == filterPriority {
			handles = append(handles, f.Handle)
		}
	}
	return handles
}

// removeOrphans deletes the unpinned filters of proxies that have died. One that
// it misses does no lasting harm, since its lease runs out.
func removeOrphans(host *host, d device) {
	for _, handle := range listFilters(host, d.index, filterName) {
		if f, err := claimFilter(host, d.index, handle); err == nil {
			_, _ = f.detach(), f.Close()
		}
	}
}

package ebpf

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

// hook is a way of attaching a program to a device.
type hook string

const (
	hookXDP    hook = "XDP"
	hookTCX    hook = "TCX"
	hookFilter hook = "clsact"
)

// site is where a program is attached. Its text names the attachment in a folder.
type site struct {
	hook   hook
	device int
}

func (s site) String() string { return fmt.Sprintf("%s_%d", s.hook, s.device) }

// attachment is a program's place on one device. Closing it leaves the program
// there if it is pinned.
type attachment interface {
	io.Closer
	site() site
	// id tells two attachments at one site apart.
	id() uint32
	// takeOver pins it in f, unless that is nil, and swaps its program in one step.
	takeOver(program *ebpf.Program, f *folder) error
	detach() error
}

// attacher puts the program on a device's ingress.
type attacher func(*host, *ebpf.Program, device) (attachment, error)

// post is an attachment of a Path.
type post struct {
	attachment
	program   *ebpf.Program
	inherited bool // until Restored, it runs an earlier process's program
}

func (p *Path) attach(host *host, devices []device, mode Mode, attach attacher) error {
	var places []string
	p.mode = TC
	for _, d := range devices {
		removeOrphans(host, d)
		// XDP goes first, while no TC program on the device is this process's.
		before, after := "", ""
		if mode != TC {
			inherited := p.earlier.count(d, hookXDP) > 0
			switch a, err := attachXDP(host, p.objects.MediaproxyXdp, d, mode, p.earlier); {
			case err == nil:
				p.posts, p.mode, before = append(p.posts, post{a, p.objects.MediaproxyXdp, inherited}), XDP, "XDP and "
			case mode == XDP:
				return fmt.Errorf("no XDP on %s: %w", d.name, err)
			default:
				after = ", without XDP: " + err.Error()
			}
		}
		tc := post{p.earlier.take(d, hookTCX, hookFilter), p.objects.MediaproxyTc, true}
		if tc.attachment == nil {
			a, err := attach(host, tc.program, d)
			if err != nil {
				return fmt.Errorf("attach the BPF program to %s: %w", d.name, err)
			}
			tc.attachment, tc.inherited = a, false
		}
		p.posts = append(p.posts, tc)
		places = append(places, fmt.Sprintf("%s%s on %s%s", before, tc.site().hook, d, after))
	}
	p.description = strings.Join(places, "; ")
	return nil
}

// attachBest takes TCX (Linux 6.6) where there is any.
func attachBest(host *host, program *ebpf.Program, d device) (attachment, error) {
	l, err := link.AttachTCX(link.TCXOptions{Interface: d.index, Program: program, Attach: ebpf.AttachTCXIngress})
	if errors.Is(err, ebpf.ErrNotSupported) {
		return attachFilter(host, program, d)
	}
	if err != nil {
		return nil, err
	}
	return &linked{Link: l, at: site{hookTCX, d.index}}, nil
}

// openAttachments returns those in a folder that are still on their device. A
// filter can be reached only from its own network namespace.
func openAttachments(host *host, f *folder, here bool) (found []attachment) {
	entries, _ := os.ReadDir(f.path) // without them, the end of the lease must do
	for _, entry := range entries {
		name, number, _ := strings.Cut(entry.Name(), "_")
		device, err := strconv.Atoi(number)
		if err != nil {
			continue
		}
		var a attachment
		switch at := (site{hook(name), device}); {
		case at.hook == hookXDP, at.hook == hookTCX:
			a = openLink(f, at)
		case at.hook == hookFilter && here:
			a = openFilter(host, f, at)
		}
		if a != nil {
			found = append(found, a)
		}
	}
	return found
}

// linked is an attachment by a BPF link, which lasts while it is open or pinned.
type linked struct {
	link.Link
	at site
}

func openLink(f *folder, at site) attachment {
	l, err := link.LoadPinnedLink(f.at(at.String()), nil)
	if err != nil {
		return nil
	}
	// A link outlives its device, and its own detachment.
	if info, err := l.Info(); err != nil || (info.XDP() == nil || info.XDP().Ifindex == 0) && (info.TCX() == nil || info.TCX().Ifindex == 0) {
		_ = l.Close()
		return nil
	}
	return &linked{Link: l, at: at}
}

func (l *linked) site() site { return l.at }

func (l *linked) id() uint32 {
	info, err := l.Info()
	if err != nil {
		return 0
	}
	return uint32(info.ID)
}

// takeOver moves an inherited link's pin, so that it has one at every moment.
func (l *linked) takeOver(program *ebpf.Program, f *folder) (err error) {
	if f != nil {
		err = l.Pin(f.at(l.at.String()))
	}
	return errors.Join(err, l.Update(program))
}

func (l *linked) detach() error { return l.Detach() }

package ebpf

import (
	"errors"
	"os"
	"slices"
)

// predecessors are what earlier processes of a proxy have left pinned. There is
// more than one only if a process died while it took over. Nothing in them
// changes until remove, so a start that fails does no harm.
type predecessors struct {
	folders     []*folder    // locked; the latest first
	attachments []attachment // each once, and only those that no one has taken
	foreign     []attachment // in another network namespace
}

// claimPins finds the predecessors of a proxy. If pins.Keep is set it also makes
// the proxy's own folder; the error says why there is none.
func claimPins(host *host, pins Pins, me owner) (earlier *predecessors, own *folder, err error) {
	earlier = new(predecessors)
	if pins.Dir == "" {
		return earlier, nil, nil
	}
	if err = checkPinDir(pins.Dir); err == nil && pins.Keep {
		err = os.MkdirAll(pins.Dir, 0o700)
	}
	if err != nil {
		return earlier, nil, err
	}
	// One start at a time, so that none finds a folder before its maker has locked it.
	dir, err := lockDir(pins.Dir, 5*lockPatience)
	if err != nil {
		return earlier, nil, err
	}
	defer dir.Close()
	folders, err := listFolders(pins.Dir)
	if err != nil {
		return earlier, nil, err
	}
	generation := uint64(1)
	for _, f := range folders {
		generation = max(generation, f.generation+1)
		patience := lockPatience
		if !f.owner.overlaps(me) {
			if patience = 0; pins.Shared && f.leased() {
				continue
			}
		}
		if f.lock, err = lockDir(f.path, patience); err == nil {
			earlier.add(host, f, me.Namespace)
		}
	}
	if !pins.Keep {
		return earlier, nil, nil
	}
	own, err = newFolder(pins.Dir, me, generation)
	return earlier, own, err
}

func (p *predecessors) add(host *host, f *folder, namespace uint64) {
	p.folders = append(p.folders, f)
	here, list := f.owner.Namespace == namespace, &p.attachments
	if !here {
		list = &p.foreign
	}
	for _, a := range openAttachments(host, f, here) {
		if slices.ContainsFunc(*list, func(b attachment) bool { return b.site() == a.site() && b.id() == a.id() }) {
			_ = a.Close()
		} else {
			*list = append(*list, a)
		}
	}
}

// count returns how many attachments to d there are by these hooks.
func (p *predecessors) count(d device, hooks ...hook) (n int) {
	for _, a := range p.attachments {
		if a.site().device == d.index && slices.Contains(hooks, a.site().hook) {
			n++
		}
	}
	return n
}

// take hands over an attachment to d by one of these hooks, or returns nil.
func (p *predecessors) take(d device, hooks ...hook) attachment {
	for i, a := range p.attachments {
		if a.site().device == d.index && slices.Contains(hooks, a.site().hook) {
			p.attachments = slices.Delete(p.attachments, i, i+1)
			return a
		}
	}
	return nil
}

func (p *predecessors) halt() {
	for _, f := range p.folders {
		f.endLease()
	}
}

// remove stops their programs, and deletes their pins.
func (p *predecessors) remove() (err error) {
	p.halt()
	for _, a := range slices.Concat(p.attachments, p.foreign) {
		err = errors.Join(err, a.detach())
	}
	for _, f := range slices.Backward(p.folders) {
		err = errors.Join(err, f.remove())
	}
	return errors.Join(err, p.Close())
}

// Close leaves them as they are, for another process.
func (p *predecessors) Close() error {
	err := errors.Join(closeAll(p.attachments), closeAll(p.foreign), closeAll(p.folders))
	*p = predecessors{}
	return err
}

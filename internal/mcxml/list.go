package mcxml

import (
	"errors"
	"fmt"
	"strings"
)

// MaxEntries is the most URIs that a resource list may hold.
const MaxEntries = 256

// List is a resource list of URIs (RFC 4826, RFC 5366).
type List []string

// ParseList reads the entries of every list in a resource-lists body. An
// entry keeps its URI headers.
func ParseList(data []byte) (List, error) {
	root, err := parse(data, "resource-lists")
	if err != nil {
		return nil, err
	}
	var (
		list List
		r    reader
	)
	for pending := root.all("list"); len(pending) > 0; pending = append(pending[1:], pending[0].all("list")...) {
		for _, entry := range pending[0].all("entry") {
			uri := entry.attr("uri")
			if id, _, _ := strings.Cut(uri, "?"); r.id("an entry's uri", id) == "" {
				r.fail(errors.New("an entry has no uri"))
			}
			list = append(list, uri)
		}
	}
	if len(list) > MaxEntries {
		r.fail(fmt.Errorf("the list has more than %d entries", MaxEntries))
	}
	return list, r.err
}

// Part returns the resource-lists body.
func (l List) Part() Part {
	w := newWriter()
	w.open("resource-lists", "xmlns", "urn:ietf:params:xml:ns:resource-lists")
	w.open("list")
	for _, uri := range l {
		w.open("entry", "uri", uri)
		w.close("entry")
	}
	w.close("list", "resource-lists")
	return Part{Type: TypeList, Data: w.Bytes()}
}

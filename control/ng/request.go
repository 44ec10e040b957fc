package ng

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"mediaproxy/control"
)

const (
	maxIdentifier  = 1024 // bytes in a Call-ID, tag, branch or label
	maxDeleteDelay = 24 * time.Hour
)

// request is what a command says. Its strings are parts of the datagram.
type request struct {
	command                      string
	callID, fromTag, toTag       text
	branch, label                text
	sdp                          string
	receivedFrom                 netip.Addr
	direction                    []string
	fromInterface, toInterface   string
	family                       control.Family
	latch                        control.Latch
	address                      string // selects a party to block
	deleteDelay                  *time.Duration
	limit                        int
	loadLimit, sourceAddress     bool
	fragment, fatal, fast, all   bool
	hangup, rollback, namesToTag bool

	edits
	own

	// fault is the first option that is wrong or cannot be honoured. Only offer
	// and answer mind it, as scripts pass the same flags to every command.
	fault   error
	warning string
}

// read fills in the request.
func (r *request) read(fields []field) error {
	for _, f := range fields {
		switch f.key {
		case "command":
			r.command = normal(f.value)
		case "sdp":
			r.sdp = f.value
		default:
			r.set(f.key, f.value)
		}
	}
	// The script's own words come last, as they may replace the Call-ID or a tag.
	if i := slices.IndexFunc(fields, func(f field) bool { return f.key == "rtpp-flags" }); i >= 0 {
		if err := r.readWords(fields[i].value); err != nil {
			return fmt.Errorf("rtpp-flags: %w", err)
		}
		if r.command == "delete" && !r.namesToTag {
			r.toTag = ""
		}
	}
	if max(len(r.callID), len(r.fromTag), len(r.toTag), len(r.branch), len(r.label)) > maxIdentifier {
		return fmt.Errorf("call-id, the tags, via-branch and label may have %d bytes each", maxIdentifier)
	}
	if len(r.direction) >= 2 {
		r.fromInterface, r.toInterface = r.direction[0], r.direction[1]
	}
	return nil
}

// set takes one option. Those that it does not know are no error: the modules
// pass on whatever a script says.
func (r *request) set(key, value string) {
	switch key {
	case "call-id":
		r.callID = text(value)
	case "from-tag":
		r.fromTag = text(value)
	case "to-tag":
		r.toTag = text(value)
	case "via-branch":
		r.branch = text(value)
	case "label":
		r.label = text(value)
	case "flags":
		r.flag(value)
	case "supports":
		r.loadLimit = r.loadLimit || normal(value) == "load-limit"
	case "received-from":
		if value != "IP4" && value != "IP6" { // which the address says too
			r.receivedFrom, _ = parseAddr(value)
		}
	case "direction":
		r.direction = append(r.direction, value)
	case "from-interface", "in-iface":
		r.fromInterface = value
	case "to-interface", "out-iface":
		r.toInterface = value
	case "interface":
		r.fromInterface, r.toInterface = value, value
	case "address-family":
		if family := control.Family(normal(value)); family == control.IP4 || family == control.IP6 {
			r.family = family
		}
	case "address":
		r.address = value
	case "limit":
		r.limit, _ = strconv.Atoi(value)
	case "delete-delay":
		if n, err := strconv.ParseInt(value, 10, 64); err == nil && n >= 0 {
			r.deleteDelay = new(time.Duration(min(n, int64(maxDeleteDelay/time.Second))) * time.Second)
		}
	default:
		if err := errors.Join(r.edits.set(key, value), r.own.set(key, value)); err != nil && r.fault == nil {
			r.fault = err
		}
	}
}

// families are the options that a flag may name along with their value, as in replace-origin.
var families = []string{
	"replace", "rtcp-mux", "sdes", "osrtp", "t.38", "t38", "transcode",
	"codec-strip", "codec-mask", "codec-consume", "codec-offer", "codec-except", "codec-transcode", "codec-set",
}

// flag takes one word of the flags list.
func (r *request) flag(word string) {
	name, value, valued := strings.Cut(word, "=")
	if name = normal(name); valued {
		if name != "flags" {
			r.set(name, value)
		}
		return
	}
	switch name {
	case "sip-source-address":
		r.sourceAddress = true
	case "asymmetric":
		r.latch = control.LatchAsymmetric
	case "symmetric":
		r.latch = control.LatchPort
	case "media-handover":
		r.latch = control.LatchRoam
	case "fragment":
		r.fragment = true
	case "fatal":
		r.fatal = true
	case "fast":
		r.fast = true
	case "all":
		r.all = true
	case "hangup":
		r.hangup = true
	case "rollback":
		r.rollback = true
	case "to-tag":
		r.namesToTag = true
	case "internal", "external":
		r.direction = append(r.direction, name)
	case "ip4", "ip6":
		r.family = control.Family(name)
	case "call-id", "from-tag", "via-branch", "flags", "direction": // nothing without a value
	default:
		for _, family := range families {
			if rest, ok := strings.CutPrefix(name, family); ok && strings.HasPrefix(rest, "-") {
				r.set(family, rest[1:])
				return
			}
		}
		r.set(name, "")
	}
}

var brackets = strings.NewReplacer("[", " [ ", "]", " ] ")

// readWords takes a script's flags as it wrote them: "replace-origin codec=[strip=[PCMU]]".
func (r *request) readWords(line string) error {
	var outer []string // the keys of the open brackets
	for word := range strings.FieldsSeq(line) {
		words := []string{word}
		// Brackets in a plain value are those of an IPv6 address.
		if _, value, _ := strings.Cut(word, "="); len(outer) > 0 || strings.HasPrefix(value, "[") && !strings.Contains(value, ":") {
			words = strings.Fields(brackets.Replace(word))
		}
		for i, word := range words {
			within := ""
			if len(outer) > 0 {
				within = outer[len(outer)-1]
			}
			switch name, value, valued := strings.Cut(word, "="); {
			case word == "[" && len(outer) == maxDepth:
				return errTooDeep
			case word == "[":
				if i > 0 && strings.HasSuffix(words[i-1], "=") {
					within = subkey(within, strings.TrimSuffix(words[i-1], "="))
				}
				outer = append(outer, within)
			case word == "]" && len(outer) > 0:
				outer = outer[:len(outer)-1]
			case valued && value == "":
			case within == "" && valued && normal(name) == "via-branch": // says which one the module is to send
			case within == "" || within == "flags":
				r.namesToTag = r.namesToTag || normal(name) == "to-tag"
				r.flag(word)
			case valued:
				r.set(subkey(within, name), value)
			default:
				r.set(within, word)
			}
		}
	}
	if len(outer) > 0 {
		return errors.New("a bracket is not closed")
	}
	return nil
}

func parseAddr(s string) (netip.Addr, bool) {
	addr, err := netip.ParseAddr(strings.Trim(s, "[]"))
	if addr = addr.Unmap().WithZone(""); err != nil || addr.IsUnspecified() || addr.IsMulticast() {
		return netip.Addr{}, false
	}
	return addr, true
}

// isOn reads a switch. A bare flag has the empty value.
func isOn(value string) bool {
	switch normal(value) {
	case "0", "no", "off", "false":
		return false
	}
	return true
}

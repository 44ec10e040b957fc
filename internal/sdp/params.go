package sdp

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Param names a parameter of the control channel's a=fmtp line.
type Param string

// The parameters of TS 24.380 clause 14.
const (
	Queueing        Param = "mc_queueing"
	Priority        Param = "mc_priority"
	Granted         Param = "mc_granted"
	ImplicitRequest Param = "mc_implicit_request"
	AudioSSRC       Param = "mc_ssrc"
	NoFloorControl  Param = "mc_no_floor_ctrl"
	FloorSSRC       Param = "mc_floor_ssrc"
)

// misspelt are spellings that clients, and the specification itself, have used.
var misspelt = map[Param]Param{"mc_queing": Queueing, "mc_quueing": Queueing, "mc_queuing": Queueing, "mc-ssrc": AudioSSRC}

// Params are the parameters of a control channel as they were written, known
// or not. Methods never change their receiver.
type Params []string

func cutParam(word string) (name Param, value string) {
	text, value, _ := strings.Cut(word, "=")
	name = Param(strings.ToLower(text))
	if proper, ok := misspelt[name]; ok {
		name = proper
	}
	return name, value
}

// cutControlFormat returns the list behind "MCPTT" in the value of a=fmtp.
func cutControlFormat(value string) (list string, ok bool) {
	const format = "MCPTT"
	if len(value) < len(format) || !strings.EqualFold(value[:len(format)], format) {
		return "", false
	}
	list = value[len(format):]
	return list, list == "" || isSeparator(rune(list[0]))
}

// isSeparator takes the colons of the grammar (§12.1.2.3) and the semicolons
// of its examples alike.
func isSeparator(r rune) bool { return r == ';' || r == ':' || r == ' ' || r == '\t' }

// parse appends the parameters of one line.
func (p Params) parse(list string) (Params, error) {
	list = strings.ReplaceAll(strings.ReplaceAll(list, " =", "="), "= ", "=")
	for word := range strings.FieldsFuncSeq(list, isSeparator) {
		switch name, value := cutParam(word); name {
		case "mcptt": // the format, said twice
			continue
		case FloorSSRC, AudioSSRC:
			ssrc, err := parseSSRC(string(name), value)
			if err != nil {
				return nil, err
			}
			if earlier, ok := p.Number(name); ok && earlier != ssrc {
				return nil, fmt.Errorf("%s has two values", name)
			}
		case Priority:
			if _, err := strconv.ParseUint(value, 10, 8); err != nil {
				return nil, errors.New("mc_priority must be a number from 0 to 255")
			}
		}
		p = append(p, word)
	}
	return p, nil
}

func (p Params) index(name Param) int {
	return slices.IndexFunc(p, func(word string) bool { n, _ := cutParam(word); return n == name })
}

// Has reports whether a parameter is present.
func (p Params) Has(name Param) bool { return p.index(name) >= 0 }

// Number returns the value of a numeric parameter.
func (p Params) Number(name Param) (uint32, bool) {
	i := p.index(name)
	if i < 0 {
		return 0, false
	}
	_, value := cutParam(p[i])
	n, err := strconv.ParseUint(value, 10, 32)
	return uint32(n), err == nil
}

// Without returns the parameters less one.
func (p Params) Without(name Param) Params {
	return slices.DeleteFunc(slices.Clone(p), func(word string) bool { n, _ := cutParam(word); return n == name })
}

// With returns the parameters with a flag among them.
func (p Params) With(name Param) Params { return p.put(name, string(name)) }

// WithNumber returns the parameters with one set to a value.
func (p Params) WithNumber(name Param, n uint32) Params {
	return p.put(name, string(name)+"="+strconv.FormatUint(uint64(n), 10))
}

func (p Params) put(name Param, word string) Params {
	i := p.index(name)
	if i < 0 {
		i = len(p)
	}
	return slices.Insert(p.Without(name), i, word)
}

// Answering drops what an answer may not add to its offer (§14.3.1, §14.4).
func (p Params) Answering(offer Params) Params {
	for _, name := range [...]Param{Queueing, Priority, Granted, ImplicitRequest, NoFloorControl, FloorSSRC} {
		if p.Has(name) && !offer.Has(name) {
			p = p.Without(name)
		}
	}
	return p
}

func (p Params) String() string { return strings.Join(p, ";") }

package ng

import (
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"

	"mediaproxy/control"
)

// own are the options that rtpengine does not have. Most are settings of the
// control API, under their names there.
type own struct {
	multiplex *bool
	role      control.Role
	group     string
	invite    bool // the reply is to be our offer
	answers   bool // the SDP answers that; Kamailio sends no answer command for an INVITE
	priority  control.Priority
	policy    *control.FloorPolicy
	floorKey  *control.FloorKey
	member    []field // for the settings of the party whose SDP it is
}

var (
	policySettings = settingsOf[control.FloorPolicy]()
	legSettings    = settingsOf[control.LegSettings]()
)

func (o *own) set(key, value string) error {
	switch key {
	case "multiplex":
		o.multiplex = new(isOn(value))
	case "role":
		o.role = control.Role(normal(value))
		if o.role != control.Participating && o.role != control.Controlling && o.role != control.NonControlling {
			return fmt.Errorf("role must be participating, controlling or non-controlling, not %.40q", value)
		}
	case "group":
		o.group = value
	case "invite":
		o.invite = isOn(value)
	case "answers":
		o.answers = isOn(value)
	case "priority":
		o.priority = control.Priority(normal(value))
	case "floor-key":
		parts := strings.Split(strings.Clone(value), ":")
		if len(parts) != 3 {
			return errors.New("floor-key must be KEY:SALT:MKI, in hex")
		}
		o.floorKey = &control.FloorKey{Key: parts[0], Salt: parts[1], MKI: parts[2]}
	case "latch", "user", "alias", "max-priority", "entitlement", "receive-only", "privacy", "dispatcher", "initiator",
		"solo", "hears", "release13", "acks", "non-controlling", "upstream", "participant-type":
		o.member = append(o.member, field{key, value})
		return legSettings.set(new(control.LegSettings), key, value)
	default:
		name, isPolicy := strings.CutPrefix(key, "floor-")
		if !isPolicy {
			return nil
		}
		if o.policy == nil {
			o.policy = new(control.FloorPolicy)
		}
		if err := policySettings.set(o.policy, name, value); err != nil {
			return fmt.Errorf("floor-%w", err)
		}
	}
	return nil
}

// describe puts what the request says of a party into its settings.
func (o *own) describe(s *control.LegSettings) {
	for _, f := range o.member {
		_ = legSettings.set(s, f.key, f.value) // it was tried when it was read
	}
	if o.floorKey != nil && (s.FloorKey == nil || *s.FloorKey != *o.floorKey) {
		s.FloorKey = o.floorKey
	}
}

// settings finds the members of a struct by their names in JSON.
type settings[T any] map[string]int

func settingsOf[T any]() settings[T] {
	index := settings[T]{}
	for member := range reflect.TypeFor[T]().Fields() {
		name, _, _ := strings.Cut(member.Tag.Get("json"), ",")
		index[normal(name)] = member.Index[0]
	}
	return index
}

func (s settings[T]) set(target *T, name, value string) error {
	i, known := s[name]
	if !known {
		return fmt.Errorf("%.40s is no setting", strings.Trim(strconv.QuoteToASCII(name), `"`))
	}
	member := reflect.ValueOf(target).Elem().Field(i)
	if member.Kind() == reflect.Pointer { // never through the old one, which copies share
		member.Set(reflect.New(member.Type().Elem()))
		member = member.Elem()
	}
	switch {
	case member.Kind() == reflect.Bool:
		member.SetBool(isOn(value))
	case member.Kind() == reflect.String:
		member.SetString(strings.Clone(value))
	default:
		bits := min(member.Type().Bits(), 31)
		n, err := strconv.ParseUint(value, 10, bits)
		if err != nil {
			return fmt.Errorf("%s must be a number from 0 to %d, not %.40q", name, 1<<bits-1, value)
		}
		member.Set(reflect.ValueOf(n).Convert(member.Type()))
	}
	return nil
}

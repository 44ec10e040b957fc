package floor

import (
	"bytes"
	"flag"
	"os"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/pion/rtcp"
	"pgregory.net/rapid"
)

// TestMain makes the property tests repeatable; -rapid.seed still overrides it.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "24380", "rapid.checks": "300", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

// fieldCase writes a random value and returns the check that it reads back.
type fieldCase func(*rapid.T, Builder) (Builder, func(Message))

func fieldOf[T any](values *rapid.Generator[T], put func(Builder, T) Builder, get func(Message) (T, bool)) fieldCase {
	return func(t *rapid.T, b Builder) (Builder, func(Message)) {
		want := values.Draw(t, "value")
		return put(b, want), func(m Message) {
			if got, ok := get(m); !ok || !reflect.DeepEqual(got, want) {
				t.Fatalf("%x: read %v, %v; want %v", m, got, ok, want)
			}
		}
	}
}

func anyValue[T any](put func(Builder, T) Builder, get func(Message) (T, bool)) fieldCase {
	return fieldOf(rapid.Make[T](), put, get)
}

func anyText(put func(Builder, string) Builder, get func(Message) ([]byte, bool)) fieldCase {
	return fieldOf(rapid.StringN(0, -1, maxValue), put, func(m Message) (string, bool) {
		v, ok := get(m)
		return string(v), ok
	})
}

func anyNames(put func(Builder, ...string) Builder, get func(Message) (Names, bool)) fieldCase {
	return fieldOf(rapid.SliceOfN(rapid.StringN(0, -1, 30), 1, 8),
		func(b Builder, v []string) Builder { return put(b, v...) },
		func(m Message) ([]string, bool) {
			n, ok := get(m)
			return nameStrings(n), ok
		})
}

var anyLocation = rapid.Custom(func(t *rapid.T) Location {
	kind := rapid.IntRange(0, len(locationSizes)-1).Draw(t, "type")
	size := locationSizes[kind] - 1
	return append(Location{byte(kind)}, rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "place")...)
})

type trackValue struct {
	queueing bool
	kind     string
	refs     []uint32
}

type causeValue struct {
	cause  Cause
	phrase string
}

var mcptFields = []fieldCase{
	anyValue(Builder.Priority, Message.Priority),
	fieldOf(rapid.Map(rapid.Uint16Min(1), func(s uint16) time.Duration { return time.Duration(s) * time.Second }),
		Builder.Duration, Message.Duration),
	fieldOf(rapid.Custom(func(t *rapid.T) causeValue {
		return causeValue{rapid.Make[Cause]().Draw(t, "cause"), rapid.StringN(0, -1, maxValue-2).Draw(t, "phrase")}
	}), func(b Builder, v causeValue) Builder { return b.Cause(v.cause, v.phrase) },
		func(m Message) (causeValue, bool) {
			cause, ok := m.Cause()
			phrase, _ := m.CausePhrase()
			return causeValue{cause, string(phrase)}, ok
		}),
	fieldOf(rapid.Make[QueueInfo]().Filter(func(q QueueInfo) bool { return q.Position != 0 }), Builder.QueueInfo, Message.QueueInfo),
	anyText(Builder.GrantedParty, Message.GrantedParty),
	anyText(Builder.User, Message.User),
	anyValue(Builder.QueueSize, Message.QueueSize),
	anyValue(Builder.Sequence, Message.Sequence),
	anyText(Builder.QueuedUser, Message.QueuedUser),
	anyValue(Builder.Source, Message.Source),
	fieldOf(rapid.Custom(func(t *rapid.T) trackValue {
		return trackValue{
			rapid.Bool().Draw(t, "queueing"), rapid.StringN(0, -1, 40).Draw(t, "type"),
			rapid.SliceOfN(rapid.Uint32(), 1, 8).Draw(t, "references"),
		}
	}), func(b Builder, v trackValue) Builder {
		return b.TrackInfo(TrackInfo{Queueing: v.queueing, ParticipantType: []byte(v.kind)}, v.refs...)
	}, func(m Message) (trackValue, bool) {
		track, ok := m.TrackInfo()
		return trackValue{track.Queueing, string(track.ParticipantType), items[uint32](track)}, ok
	}),
	fieldOf(rapid.SampledFrom([]Type{Granted, Taken, Release, QueuedRequests}), Builder.AckedType, Message.AckedType),
	anyValue(Builder.Indicator, Message.Indicator),
	func(t *rapid.T, b Builder) (Builder, func(Message)) { // as a pair, since their order matters
		b, permission := anyValue(Builder.Permission, Message.Permission)(t, b)
		b, ssrc := anyValue(Builder.AudioSSRC, Message.AudioSSRC)(t, b)
		return b, func(m Message) { permission(m); ssrc(m) }
	},
	anyNames(Builder.GrantedUsers, Message.GrantedUsers),
	anyText(Builder.Alias, Message.Alias),
	anyNames(Builder.Aliases, Message.Aliases),
	fieldOf(anyLocation, Builder.Location, Message.Location),
	fieldOf(rapid.SliceOfN(anyLocation, 1, 8), func(b Builder, v []Location) Builder { return b.Locations(v...) },
		func(m Message) ([]Location, bool) {
			l, ok := m.Locations()
			return items[Location](l), ok
		}),
	anyValue(Builder.QueuePurpose, Message.QueuePurpose),
	anyNames(Builder.QueuedUsers, Message.QueuedUsers),
	anyValue(Builder.QueueResult, Message.QueueResult),
	anyValue(Builder.MediaFlow, Message.MediaFlow),
	anyText(Builder.RevokedUser, Message.RevokedUser),
}

var mcpcFields = []fieldCase{
	anyValue(Builder.MediaStreams, Message.MediaStreams),
	fieldOf(rapid.Custom(func(t *rapid.T) Session {
		return Session{rapid.Make[SessionType]().Draw(t, "type"), rapid.SliceOfN(rapid.Byte(), 1, maxValue-1).Draw(t, "uri")}
	}), func(b Builder, s Session) Builder { return b.Session(s.Type, string(s.URI)) }, Message.Session),
	anyText(Builder.Warning, Message.Warning),
	anyText(Builder.Group, Message.Group),
	anyValue(Builder.AnswerState, Message.AnswerState),
	anyText(Builder.Inviter, Message.Inviter),
	anyValue(Builder.ReasonCode, Message.ReasonCode),
	anyValue(Builder.ReasonCause, Message.ReasonCause),
	anyText(Builder.Invited, Message.Invited),
	fieldOf(rapid.SliceOfN(rapid.Byte(), 250, 600), Builder.KeyMessage, Message.KeyMessage),
}

func items[T any](l list[T]) []T {
	all := make([]T, l.Len())
	for i := range all {
		all[i] = l.At(i)
	}
	return all
}

// drawMessage appends a message of any type with any of its protocol's fields.
func drawMessage(t *rapid.T, dst []byte) (datagram []byte, check func(Message)) {
	kind := rapid.Map(rapid.Uint8Max(uint8(Acknowledgement)), func(n uint8) Type { return Type(n) }).Filter(Type.known).Draw(t, "type")
	ssrc, ack := rapid.Make[SSRC]().Draw(t, "ssrc"), rapid.Bool().Draw(t, "ack") && kind.ackable()
	b, fields := Build(dst, kind, ssrc), mcptFields
	if ack {
		b = b.WantAck()
	}
	if kind >= Connect {
		fields = mcpcFields
	}
	var checks []func(Message)
	for _, i := range rapid.SliceOfDistinct(rapid.IntRange(0, len(fields)-1), rapid.ID).Draw(t, "fields") {
		var c func(Message)
		b, c = fields[i](t, b)
		checks = append(checks, c)
	}
	return b.Bytes(), func(m Message) {
		if m.Type() != kind || m.SSRC() != ssrc || m.WantsAck() != ack {
			t.Fatalf("%x: want %v from %x, ack %v", m, kind, ssrc, ack)
		}
		for _, c := range checks {
			c(m)
		}
	}
}

func TestWhatIsBuiltReadsBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var datagram []byte
		checks := make([]func(Message), rapid.IntRange(1, 4).Draw(t, "messages"))
		for i := range checks {
			datagram, checks[i] = drawMessage(t, datagram)
		}
		packets, err := rtcp.Unmarshal(slices.Clone(datagram))
		if err != nil || len(packets) != len(checks) {
			t.Fatalf("pion/rtcp finds %d packets in %x: %v", len(packets), datagram, err)
		}
		for i, check := range checks {
			var m Message
			if m, datagram, err = Split(datagram); err != nil {
				t.Fatal(err)
			}
			check(m)

			// A relay's change of SSRC is the only change.
			app := packets[i].(*rtcp.ApplicationDefined)
			app.SSRC++
			m.SetSSRC(m.SSRC() + 1)
			if want, err := app.Marshal(); err != nil || !bytes.Equal(m, want) {
				t.Fatalf("relayed %x, pion/rtcp writes %x, %v", m, want, err)
			}
		}
	})
}

// drawDamaged returns a message with a few octets overwritten.
func drawDamaged(t *rapid.T) []byte {
	datagram, _ := drawMessage(t, nil)
	for range rapid.IntRange(0, 3).Draw(t, "changes") {
		datagram[rapid.IntRange(0, len(datagram)-1).Draw(t, "at")] = rapid.Byte().Draw(t, "to")
	}
	return datagram
}

func TestDamagedMessagesDoNoHarm(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		datagram := drawDamaged(t)
		if problem := auditDatagram(datagram); problem != "" {
			t.Fatalf("%x: %s", datagram, problem)
		}
	})
}

// Any message may come from anyone at any time. The machines must survive that,
// and send only well-formed messages to members that exist.
func TestMachinesSurviveAnyMessage(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		policy := rapid.SampledFrom([]Policy{{}, {MaxTalkers: 3}, {DualFloor: true, PreemptPriority: 1}, {CutIn: true}}).Draw(t, "policy")
		server, _ := NewServer(policy, counter(0))
		relay, _ := NewNonControlling(policy, counter(0))
		handset := NewParticipant(ParticipantTimers{})
		var out Output
		now := epoch
		handset.Start(&out, now, Answer{Accepted: true})
		for id := range MemberID(4) {
			m := Member{Upstream: id == 0, Queueing: id < 3, MaxPriority: Priority(id), MayCancel: true, MayRevoke: true, Acks: true}
			server.Join(&out, now, id, m, Implicit{})
			relay.Join(&out, now, id, m, Implicit{})
		}
		for range 20 {
			msg, _, err := Split(drawDamaged(t))
			if err != nil {
				continue
			}
			from := MemberID(rapid.IntRange(0, 3).Draw(t, "from"))
			now = now.Add(time.Duration(rapid.IntRange(0, 2000).Draw(t, "ms")) * time.Millisecond)
			for _, a := range []Arbiter{server, relay} {
				_ = a.Receive(&out, now, from, msg)
				a.Tick(&out, now)
			}
			_ = handset.Receive(&out, now, msg)
			handset.Tick(&out, now)
		}
		for _, p := range out.Packets {
			if m, rest, err := Split(p.Message); err != nil || len(rest) > 0 || m.Type() == Unknown || p.To > 3 {
				t.Fatalf("sent %x to %d: %v", p.Message, p.To, err)
			}
		}
	})
}

package floor

import (
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Scenarios write a message as its type, "+ack" if it asks for one, and then
// name=value for each field in order. Their mistakes panic.

var typeWords = []string{
	Request: "request", Granted: "granted", Taken: "taken", Deny: "deny", Release: "release", Idle: "idle",
	Revoke: "revoke", RevokeRequest: "revoke-request", QueuePositionRequest: "position-request",
	QueuePositionInfo: "position-info", Ack: "ack", MediaFlowControl: "flow-control",
	QueuedRequests: "queued-requests", ReleaseMultiTalker: "release-multi", Connect: "connect",
}

var flagWords = []string{"normal", "broadcast", "system", "emergency", "peril", "queueing", "dual", "temporary", "multi"}

var purposeWords = []string{"cancel", "result", "notification"}

type notation struct {
	name  string
	show  func(m Message, raw []byte) string
	parse func(b Builder, text string) Builder
}

var notations = map[FieldID]notation{
	fieldPriority:     {"priority", shown(Message.Priority), parsed(Builder.Priority)},
	fieldDuration:     wordNotation("duration", fieldDuration),
	fieldCause:        wordNotation("cause", fieldCause),
	fieldPermission:   wordNotation("permission", fieldPermission),
	fieldSequence:     wordNotation("seq", fieldSequence),
	fieldSource:       wordNotation("source", fieldSource),
	fieldQueueResult:  wordNotation("result", fieldQueueResult),
	fieldAudioSSRC:    {"ssrc", shown(Message.AudioSSRC), parsed(Builder.AudioSSRC)},
	fieldGrantedParty: {"by", showText, Builder.GrantedParty},
	fieldUser:         {"user", showText, Builder.User},
	fieldAlias:        {"alias", showText, Builder.Alias},
	fieldRevokedUser:  {"target", showText, Builder.RevokedUser},
	fieldGrantedUsers: namesNotation("users", fieldGrantedUsers),
	fieldAliases:      namesNotation("aliases", fieldAliases),
	fieldQueuedUsers:  namesNotation("queued", fieldQueuedUsers),
	fieldLocation:     hexNotation("location", fieldLocation),
	fieldLocations:    hexNotation("locations", fieldLocations),
	fieldMediaFlow:    {"resume", shown(Message.MediaFlow), func(b Builder, s string) Builder { return b.MediaFlow(s == "true") }},
	fieldQueueInfo: {"position", func(m Message, _ []byte) string {
		q, _ := m.QueueInfo()
		return fmt.Sprintf("%d/%d", q.Position, q.Priority)
	}, func(b Builder, s string) Builder {
		position, priority, _ := strings.Cut(s, "/")
		return b.QueueInfo(QueueInfo{number[uint8](position), number[Priority](priority)})
	}},
	fieldAckedType: {"of", func(m Message, _ []byte) string {
		kind, _ := m.AckedType()
		return typeWords[kind]
	}, func(b Builder, s string) Builder { return b.AckedType(Type(indexOf(typeWords, s))) }},
	fieldQueuePurpose: {"purpose", func(_ Message, raw []byte) string { return purposeWords[raw[1]] },
		func(b Builder, s string) Builder { return b.QueuePurpose(QueuePurpose(indexOf(purposeWords, s))) }},
	fieldIndicator: {"flags", showFlags, func(b Builder, s string) Builder { return b.Indicator(parseFlags(s)) }},
	fieldAudioSSRCs: {"ssrcs", func(m Message, _ []byte) string { return showWords(m.audioSSRCs()) },
		func(b Builder, s string) Builder { return b.AudioSSRCs(numbers[SSRC](s)...) }},
	// References, then "q" if the user can be queued, then its type unless unknown.
	fieldTrackInfo: {"track", func(m Message, _ []byte) string {
		t, _ := m.TrackInfo()
		return showWords(t.references) + "q"[:bit(t.Queueing)] + strings.TrimSuffix(":"+string(t.ParticipantType), ":unknown")
	}, func(b Builder, s string) Builder {
		s, kind, _ := strings.Cut(s, ":")
		refs, queueing := strings.CutSuffix(s, "q")
		return b.TrackInfo(TrackInfo{Queueing: queueing, ParticipantType: []byte(cmp.Or(kind, "unknown"))}, numbers[uint32](refs)...)
	}},
}

func notationOf(id FieldID) notation {
	if n, ok := notations[id]; ok {
		return n
	}
	return hexNotation(fmt.Sprint("field", id), id)
}

func describe(m Message) string {
	text := "unknown"
	if m.Type() != Unknown {
		text = typeWords[m.Type()]
	}
	if m.WantsAck() {
		text += "+ack"
	}
	for id, raw := range m.Fields() {
		text += " " + notationOf(id).name + "=" + notationOf(id).show(m, raw)
	}
	return text
}

func parseMessage(words []string) Message {
	word, ack := strings.CutSuffix(words[0], "+ack")
	b := Build(nil, Type(indexOf(typeWords, word)), 0)
	if ack {
		b = b.WantAck()
	}
	for _, pair := range words[1:] {
		name, text, _ := strings.Cut(pair, "=")
		b = notationNamed(name).parse(b, text)
	}
	return b.Message()
}

func notationNamed(name string) notation {
	for _, n := range notations {
		if n.name == name {
			return n
		}
	}
	return hexNotation(name, number[FieldID](strings.TrimPrefix(name, "field")))
}

type integer interface {
	~uint8 | ~uint16 | ~uint32 | ~int
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func number[T integer](s string) T { return T(must(strconv.Atoi(s))) }

func numbers[T integer](s string) []T {
	var all []T
	for one := range strings.SplitSeq(s, ",") {
		all = append(all, number[T](one))
	}
	return all
}

func duration(s string) time.Duration { return must(time.ParseDuration(s)) }

func indexOf(words []string, word string) int {
	i := slices.Index(words, word)
	if i < 0 {
		panic("unknown word " + word)
	}
	return i
}

func shown[T any](get func(Message) (T, bool)) func(Message, []byte) string {
	return func(m Message, _ []byte) string {
		v, _ := get(m)
		return fmt.Sprint(v)
	}
}

func parsed[T integer](put func(Builder, T) Builder) func(Builder, string) Builder {
	return func(b Builder, s string) Builder { return put(b, number[T](s)) }
}

func showText(_ Message, raw []byte) string { return string(raw) }

func wordNotation(name string, id FieldID) notation {
	return notation{name, func(_ Message, raw []byte) string { return fmt.Sprint(binary.BigEndian.Uint16(raw)) },
		func(b Builder, s string) Builder { return b.word(id, number[uint16](s)) }}
}

func hexNotation(name string, id FieldID) notation {
	return notation{name, func(_ Message, raw []byte) string { return hex.EncodeToString(raw) },
		func(b Builder, s string) Builder { return b.Field(id, must(hex.DecodeString(s))) }}
}

func namesNotation(name string, id FieldID) notation {
	return notation{name, func(m Message, _ []byte) string {
		n, _ := m.names(id)
		return strings.Join(nameStrings(n), ",")
	}, func(b Builder, s string) Builder { return b.names(id, strings.Split(s, ",")) }}
}

func nameStrings(n Names) []string {
	var all []string
	for _, name := range items[[]byte](n) {
		all = append(all, string(name))
	}
	return all
}

func showWords(packed []byte) string {
	var all []string
	for word := range slices.Chunk(packed, 4) {
		all = append(all, fmt.Sprint(binary.BigEndian.Uint32(word)))
	}
	return strings.Join(all, ",")
}

func showFlags(m Message, _ []byte) string {
	flags, _ := m.Indicator()
	var set []string
	for i, word := range flagWords {
		if flags&(IndicatorNormal>>i) != 0 {
			set = append(set, word)
		}
	}
	return strings.Join(set, ",")
}

func parseFlags(s string) Indicator {
	var flags Indicator
	for word := range strings.SplitSeq(s, ",") {
		flags |= IndicatorNormal >> indexOf(flagWords, word)
	}
	return flags
}

package floor

import (
	"encoding/binary"
	"iter"
)

// Names is a list of identities within a message.
type Names struct {
	count int
	items []byte // a length octet before each
}

// Len returns the number of identities.
func (n Names) Len() int { return n.count }

// At returns identity i. It is empty if it was withheld or i is out of range.
func (n Names) At(i int) []byte {
	if i < 0 || i >= n.count {
		return nil
	}
	items := n.items
	for range i {
		items = items[1+int(items[0]):]
	}
	return items[1 : 1+int(items[0])]
}

func (m Message) names(id FieldID) (Names, bool) {
	v, _ := m.field(MCPT, id)
	if len(v) == 0 {
		return Names{}, false
	}
	items := v[1:]
	for range v[0] {
		if len(items) == 0 || int(items[0]) >= len(items) {
			return Names{}, false
		}
		items = items[1+int(items[0]):]
	}
	return Names{int(v[0]), v[1:]}, true
}

// GrantedUsers returns the talkers of a multi-talker call.
func (m Message) GrantedUsers() (Names, bool) { return m.names(fieldGrantedUsers) }

// Aliases returns the talkers' functional aliases, in the order of GrantedUsers.
func (m Message) Aliases() (Names, bool) { return m.names(fieldAliases) }

// QueuedUsers returns the users whose queued requests are concerned.
func (m Message) QueuedUsers() (Names, bool) { return m.names(fieldQueuedUsers) }

// names keeps every entry's position, so that parallel lists stay in step: an
// identity for which the field has no room is written empty.
func (b Builder) names(id FieldID, names []string) Builder {
	names = names[:min(len(names), maxValue-1)]
	b = b.open(id)
	b.buf = append(b.buf, byte(len(names)))
	room := maxValue - 1 - len(names)
	for _, name := range names {
		if len(name) > room {
			name = ""
		}
		room -= len(name)
		b.buf = append(append(b.buf, byte(len(name))), name...)
	}
	return b.close()
}

// GrantedUsers adds List of Granted Users. Like the other lists of identities
// it holds 255 octets, and entries that do not fit are written empty.
func (b Builder) GrantedUsers(ids ...string) Builder { return b.names(fieldGrantedUsers, ids) }

// Aliases adds List of Functional Aliases.
func (b Builder) Aliases(uris ...string) Builder { return b.names(fieldAliases, uris) }

// QueuedUsers adds List of Queued Users.
func (b Builder) QueuedUsers(ids ...string) Builder { return b.names(fieldQueuedUsers, ids) }

// AudioSSRCs adds List of SSRCs, in the order of GrantedUsers.
func (b Builder) AudioSSRCs(ssrcs ...SSRC) Builder {
	b = b.open(fieldAudioSSRCs)
	b.buf = append(b.buf, byte(len(ssrcs)), 0)
	for _, s := range ssrcs {
		b.buf = binary.BigEndian.AppendUint32(b.buf, uint32(s))
	}
	return b.close()
}

// audioSSRCs returns the packed SSRCs of List of SSRCs. Implementations put
// either one or two spare octets after the count; the length tells which.
func (m Message) audioSSRCs() []byte {
	v, _ := m.field(MCPT, fieldAudioSSRCs)
	if len(v) == 0 {
		return nil
	}
	if head := len(v) - 4*int(v[0]); head == 2 || head == 3 {
		return v[head:]
	}
	return nil
}

// Speaker is a talk burst that a message names.
type Speaker struct {
	SSRC SSRC
	User []byte // empty if withheld
}

// Speakers yields the bursts that Floor Granted or Floor Taken announces, or
// that Floor Release Multi Talker ends: those in List of SSRCs, then the one in
// the single SSRC field unless the list had it. Other messages yield nothing.
func (m Message) Speakers() iter.Seq[Speaker] {
	return func(yield func(Speaker) bool) { m.eachSpeaker(yield) }
}

func (m Message) eachSpeaker(yield func(Speaker) bool) {
	var user []byte
	switch m.Type() {
	case Taken:
		user, _ = m.GrantedParty()
	case Granted, ReleaseMultiTalker:
		user, _ = m.User()
	default:
		return
	}
	single, hasSingle := m.AudioSSRC()
	users, _ := m.GrantedUsers()
	for i, list := 0, m.audioSSRCs(); len(list) > 0; i, list = i+1, list[4:] {
		s := Speaker{SSRC(binary.BigEndian.Uint32(list)), users.At(i)}
		if hasSingle && s.SSRC == single {
			hasSingle = false
			if len(s.User) == 0 {
				s.User = user
			}
		}
		if !yield(s) {
			return
		}
	}
	if hasSingle {
		yield(Speaker{single, user})
	}
}

package mcxml

import (
	"errors"
	"strconv"
	"strings"
)

const (
	settingsSpace = "urn:oma:params:xml:ns:poc:poc-settings"
	mcsSpace      = "urn:3gpp:mcsSettings:1.0"
)

// Settings are one client's service settings (RFC 4354, TS 24.379 clause 7.4.1.2).
type Settings struct {
	ClientID   string
	AutoAnswer bool
	Profile    *int // the selected user profile, if the client names one
	Multiplex  bool
}

// ParseSettings reads a poc-settings body. It returns the entity of the given
// client, or the first if none has that ID.
func ParseSettings(data []byte, clientID string) (Settings, error) {
	root, err := parse(data, "poc-settings")
	if err != nil {
		return Settings{}, err
	}
	entity := root.child("entity")
	for _, e := range root.all("entity") {
		if e.attr("id") == clientID {
			entity = e
		}
	}
	var r reader
	settings := Settings{
		ClientID: r.id("the entity's id", entity.attr("id")),
		// The schema says "automatic", and the prose "auto-answer".
		AutoAnswer: strings.HasPrefix(strings.ToLower(entity.child("am-settings").child("answer-mode").text()), "auto"),
		Multiplex:  r.flag("multiplex-support", entity.child("multiplex-support", mcsSpace).text()) == True,
	}
	selected := entity.child("selected-user-profile-index", mcsSpace)
	if inner := selected.child("user-profile-index", mcsSpace, settingsSpace); inner != nil {
		selected = inner
	}
	if text := selected.text(); text != "" {
		index, err := strconv.Atoi(text)
		if err != nil || index < 0 {
			r.fail(errors.New("<user-profile-index> is not a number"))
		}
		settings.Profile = &index
	}
	return settings, r.err
}

// Part returns the poc-settings body.
func (s Settings) Part() Part {
	mode := "manual"
	if s.AutoAnswer {
		mode = "automatic"
	}
	w := newWriter()
	w.open("poc-settings", "xmlns", settingsSpace, "xmlns:mcs10Set", mcsSpace)
	w.open("entity", "id", s.ClientID)
	w.open("am-settings")
	w.leaf("answer-mode", mode)
	w.close("am-settings")
	if s.Profile != nil {
		w.open("mcs10Set:selected-user-profile-index")
		w.leaf("mcs10Set:user-profile-index", strconv.Itoa(*s.Profile))
		w.close("mcs10Set:selected-user-profile-index")
	}
	w.leaf("mcs10Set:multiplex-support", FlagOf(s.Multiplex).text())
	w.close("entity", "poc-settings")
	return Part{Type: TypeSettings, Data: w.Bytes()}
}

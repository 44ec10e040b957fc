package mcxml

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"mediaproxy/internal/hosts/hoststest"
)

var (
	fullInfo = Info{
		AccessToken: `a<b>&"c"`, SessionType: Prearranged, RequestURI: "sip:a&b@x", CallingUser: "sip:b@x", CalledParty: "tel:+1",
		CallingGroup: "sip:g@x", Required: True, Emergency: True, Alert: False, ImminentPeril: False, Broadcast: True,
		FloorState: FloorTaken, AssociatedGroup: "sip:h@x", OriginatedBy: "sip:c@x", ClientID: "urn:uuid:1",
		AmbientType: RemoteInit, ReleaseReason: KeyFailure, RequestType: "private-call-call-back-request",
		FunctionalAlias: "sip:engine@x", CallToAlias: False, CalledAlias: "sip:ladder@x", MultipleDevices: True,
	}
	settings = Settings{ClientID: "urn:uuid:1", AutoAnswer: true, Profile: new(2), Multiplex: true}
	list     = List{"sip:a@x", "sip:b@x?body=%3C&Answer-Mode=Auto"}
	// The schema wants an xs:ID, which the UUID URN of a real client is not.
	presence   = Presence{Entity: "sip:a@x", PID: "7", Tuples: []Tuple{{ID: "client1", Affiliations: []Affiliation{{Group: "sip:g@x", Status: Affiliated}}}}}
	conference = Conference{Entity: "sip:g@x", Version: 3, Users: []Participant{{"sip:a@x", []string{"sip:a1@ims", "sip:a2@ims"}}}}
)

func same[T any](t *testing.T, got T, err error, want T) {
	t.Helper()
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v (%v), want %+v", got, err, want)
	}
}

func TestWhatIsWrittenReadsBack(t *testing.T) {
	i, err := ParseInfo(fullInfo.Part().Data)
	same(t, i, err, fullInfo)
	s, err := ParseSettings(settings.Part().Data, "")
	same(t, s, err, settings)
	l, err := ParseList(list.Part().Data)
	same(t, l, err, list)
	p, err := ParsePresence(presence.Part().Data)
	same(t, p, err, presence)
}

func TestInfoIsWrittenAsAnnexFSays(t *testing.T) {
	got := Info{SessionType: Chat, RequestURI: "sip:g@x", Emergency: True, Broadcast: True, ClientID: "c", ReleaseReason: NotSelected}.Part()
	same(t, string(got.Data), nil, `<?xml version="1.0" encoding="UTF-8"?><mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>`+
		`<session-type>chat</session-type><mcptt-request-uri type="Normal"><mcpttURI>sip:g@x</mcpttURI></mcptt-request-uri>`+
		`<emergency-ind type="Normal"><mcpttBoolean>true</mcpttBoolean></emergency-ind><broadcast-ind>true</broadcast-ind>`+
		`<mcptt-client-id type="Normal"><mcpttString>c</mcpttString></mcptt-client-id>`+
		`<anyExt><release-reason>not selected for call</release-reason></anyExt></mcptt-Params></mcpttinfo>`)
}

func TestWhatIsWrittenValidates(t *testing.T) {
	schemas := filepath.Join("..", "..", "..", "shared", "data", "schemas")
	if _, err := os.Stat(schemas); err != nil {
		t.Skip("the schemas are absent: ", err)
	}
	if _, err := exec.LookPath("xmllint"); err != nil {
		hoststest.Missing(t, "xmllint (Debian: libxml2-utils) is not installed")
	}
	parts := []Part{fullInfo.Part(), Info{}.Part(), list.Part(), presence.Part(), conference.Part(), Conference{Entity: "sip:g@x", Partial: true}.Part()}
	for _, kind := range []SessionType{Chat, Prearranged, Private, FirstToAnswer, AmbientListening} {
		parts = append(parts, Info{SessionType: kind}.Part())
	}
	for _, reason := range []ReleaseReason{PrivateCallExpiry, AdministratorAction, NotSelected, CallForListenedTo, CallByListenedTo} {
		parts = append(parts, Info{ReleaseReason: reason, AmbientType: LocalInit}.Part())
	}
	validate := func(part Part) ([]byte, error) {
		schema := "all.xsd"
		if part.Type == TypeConference {
			schema = "conference.xsd"
		}
		cmd := exec.Command("xmllint", "--nonet", "--noout", "--schema", filepath.Join(schemas, schema), "-")
		cmd.Stdin = bytes.NewReader(part.Data)
		return cmd.CombinedOutput()
	}
	for _, part := range parts {
		if out, err := validate(part); err != nil {
			t.Errorf("%s\n%s", part.Data, out)
		}
	}
	if _, err := validate(Info{ReleaseReason: "bored"}.Part()); err == nil {
		t.Error("the schema lets anything pass")
	}
}

func TestInfoIsReadTolerantly(t *testing.T) {
	const ns = ` xmlns="urn:3gpp:ns:mcpttInfo:1.0"`
	for name, c := range map[string]struct {
		text string
		want Info
	}{
		"nothing in it": {"<mcpttinfo" + ns + "/>", Info{}},
		"the first draft": {"<mpcttinfo><mcptt-Params><mcptt-request-uri> sip:g@x </mcptt-request-uri><required>1</required></mcptt-Params></mpcttinfo>",
			Info{RequestURI: "sip:g@x", Required: True}},
		"a prefix, a byte-order mark and a label": {"\ufeff<?xml version='1.0' encoding='US-ASCII'?><m:mcpttinfo xmlns:m='urn:3gpp:ns:mcpttInfo:1.0'>" +
			"<m:mcptt-Params><m:session-type><![CDATA[chat]]></m:session-type></m:mcptt-Params></m:mcpttinfo>", Info{SessionType: Chat}},
		"any order, twice, and no type": {"<mcpttinfo><mcptt-Params><alert-ind><mcpttBoolean>false</mcpttBoolean></alert-ind>" +
			"<session-type>private</session-type><alert-ind>false</alert-ind></mcptt-Params></mcpttinfo>", Info{SessionType: Private, Alert: False}},
		"unknown elements and attributes": {"<mcpttinfo" + ns + " a='b'><mcptt-Params><new><emergency-ind>true</emergency-ind></new>" +
			"<x:emergency-ind xmlns:x='urn:x'>true</x:emergency-ind><session-type c='d'>chat</session-type></mcptt-Params></mcpttinfo>", Info{SessionType: Chat}},
		"bare values and the outer anyExt": {"<mcpttinfo><mcptt-Params><associated-group-id>sip:g@x</associated-group-id></mcptt-Params>" +
			"<anyExt><multiple-devices-ind>true</multiple-devices-ind></anyExt></mcpttinfo>", Info{AssociatedGroup: "sip:g@x", MultipleDevices: True}},
	} {
		t.Run(name, func(t *testing.T) {
			got, err := ParseInfo([]byte(c.text))
			same(t, got, err, c.want)
		})
	}
}

func TestSettingsAreReadTolerantly(t *testing.T) {
	text := []byte(`<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings"><entity id="a"/><entity id="b">
		<am-settings><answer-mode>auto-answer</answer-mode></am-settings><multiplex-support>true</multiplex-support>
		<selected-user-profile-index><user-profile-index>1</user-profile-index></selected-user-profile-index></entity></poc-settings>`)
	got, err := ParseSettings(text, "b")
	same(t, got, err, Settings{ClientID: "b", AutoAnswer: true, Profile: new(1), Multiplex: true})
	got, err = ParseSettings(text, "other")
	same(t, got, err, Settings{ClientID: "a"})
}

func TestBadXMLIsRefusedWithItsReason(t *testing.T) {
	params := func(inner string) string { return "<mcpttinfo><mcptt-Params>" + inner + "</mcptt-Params></mcpttinfo>" }
	for reason, text := range map[string]string{
		"one root":             "",
		"one root, <mcpttinfo": "<other/>",
		"syntax error":         "<mcpttinfo>",
		"entities":             `<!DOCTYPE a [<!ENTITY b SYSTEM "file:///absent">]><mcpttinfo/>`,
		"entity &b;":           params("&b;"),
		"UTF-8":                `<?xml version="1.0" encoding="EBCDIC"?><mcpttinfo/>`,
		"larger":               params(strings.Repeat(" ", MaxSize)),
		"deeper":               params(strings.Repeat("<a>", MaxDepth)),
		"elements":             params(strings.Repeat("<a/>", MaxElements)),
		"longer":               params("<mcptt-client-id>" + strings.Repeat("a", MaxID+1) + "</mcptt-client-id>"),
		"character":            params("<mcptt-request-uri>sip:a&#10;Evil:1</mcptt-request-uri>"),
	} {
		if _, err := ParseInfo([]byte(text)); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
	if _, err := ParseInfo([]byte(params(`<alert-ind type="Encrypted"/>`))); !errors.Is(err, ErrEncrypted) {
		t.Errorf("an encrypted value gave %v", err)
	}
	for _, l := range []List{{""}, slices.Repeat(List{"sip:a@x"}, MaxEntries+1)} {
		if _, err := ParseList(l.Part().Data); err == nil {
			t.Errorf("a list of %d was accepted", len(l))
		}
	}
}

func TestMultipart(t *testing.T) {
	parts := Parts{SDP("v=0\r\n--mcptt-part\r\n"), list.Part(), {Type: TypeMIKEY, Data: []byte{0, 1, 0}, ID: "key@x"}}
	got, err := Split(parts.Join())
	same(t, got, err, parts)

	got, err = Split(`Multipart/Mixed; boundary="b"`, []byte("\n--b\ncontent-type: Application/SDP; x=y\nContent-Length: 3\n\nv=0\n\n--b--"))
	same(t, got, err, Parts{SDP("v=0\n")})

	contentType, body := parts.Join()
	if _, err := Split(contentType, body[:len(body)-20]); err == nil {
		t.Error("a body that is cut short was accepted")
	}
	if _, err := Split(slices.Repeat(parts[1:2], MaxParts+1).Join()); err == nil {
		t.Error("too many parts were accepted")
	}
}

var (
	aliases = Presence{Entity: "sip:a@x", PID: "7", Aliases: true, Tuples: []Tuple{
		{ID: "client1", TakeOver: true, Activations: []Activation{{Alias: "sip:engine@x", Status: TakeOverPossible}, {User: "sip:b@x"}}},
	}}
	referral = Referral{Target: "sip:b@x", AnswerMode: "Auto;require", PrivAnswerMode: "Manual", Parts: Parts{SDP("v=0\r\nk=a+b c&d\r\n"), fullInfo.Part()}}
)

func TestAliasesInPresence(t *testing.T) { // FA-7
	for _, want := range []Presence{aliases, {Entity: "sip:a@x", Aliases: true, Tuples: []Tuple{{ID: "client1"}}}} {
		got, err := ParsePresence(want.Part().Data)
		same(t, got, err, want)
	}
}

func TestReferral(t *testing.T) { // PRE-1
	entries, err := ParseList(List{referral.URI()}.Part().Data)
	if err != nil {
		t.Fatal(err)
	}
	got, err := ParseReferral(entries[0])
	same(t, got, err, referral)

	info := Info{SessionType: Private}.Part()
	_, mixed := referral.Parts.Join()
	for uri, want := range map[string]Parts{
		"sip:b@x?BODY=" + escape(string(info.Data)):                                              {info},
		"sip:b@x?Content-Type=application/vnd.3gpp.mcptt-info&body=" + escape(string(info.Data)): {info},
		"sip:b@x?body=" + escape(string(mixed)):                                                  referral.Parts,
	} {
		got, err := ParseReferral(uri)
		same(t, got, err, Referral{Target: "sip:b@x", Parts: want})
	}
	if _, err := ParseReferral("sip:b@x?body=%zsecret"); err == nil || strings.Contains(err.Error(), "%z") {
		t.Errorf("a bad escape gave %v", err)
	}
}

// FuzzXML gives the same text to every reader. What one accepts must
// come back from its writer unchanged.
func FuzzXML(f *testing.F) {
	for _, part := range (Parts{presence.Part(), aliases.Part(), settings.Part(), List{referral.URI()}.Part(), fullInfo.Part()}) {
		f.Add(part.Data)
	}
	f.Add([]byte("<presence><tuple><status><take-over>true</take-over><affiliation/></status></tuple></presence>"))
	f.Fuzz(func(t *testing.T, data []byte) {
		stable(t, data, ParseInfo)
		stable(t, data, ParsePresence)
		stable(t, data, ParseList)
		stable(t, data, func(data []byte) (Settings, error) { return ParseSettings(data, "") })
	})
}

func stable[T interface{ Part() Part }](t *testing.T, data []byte, parse func([]byte) (T, error)) {
	t.Helper()
	value, err := parse(data)
	if err != nil {
		return
	}
	if written := value.Part().Data; len(written) <= MaxSize {
		back, err := parse(written)
		if err != nil {
			t.Fatalf("%s: %v", written, err)
		}
		same(t, string(back.Part().Data), nil, string(written))
	}
}

func FuzzMultipart(f *testing.F) {
	contentType, body := Parts{SDP("v=0\r\n"), {Type: TypeMIKEY, Data: []byte{0}, ID: "a@x"}}.Join()
	f.Add(contentType, body)
	f.Add("", []byte(referral.URI()))
	f.Fuzz(func(t *testing.T, contentType string, body []byte) {
		if parts, err := Split(contentType, body); err == nil && len(parts) > 1 {
			back, err := Split(parts.Join())
			same(t, back, err, parts)
		}
		if r, err := ParseReferral(string(body)); err == nil && len(r.Parts) > 1 {
			back, err := ParseReferral(r.URI())
			same(t, back, err, r)
		}
	})
}

package xmlsec

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/mikey"
)

const ann = "sip:secret-ann@lab.example"

var (
	csk  = mikey.Key{ID: 0x20000001, Secret: [16]byte([]byte("0123456789abcdef"))}
	key  = NewKey(csk, ann)
	both = Mode{Encrypt: true, Sign: true}
	info = mcxml.Info{
		AccessToken: "secret<&>", SessionType: mcxml.Private, RequestURI: ann, CallingUser: ann, CalledParty: ann,
		CallingGroup: ann, AssociatedGroup: ann, OriginatedBy: ann, ClientID: "urn:secret", FunctionalAlias: ann, Emergency: mcxml.True,
	}
)

// message has every kind of body, and the word "secret" in every sensitive value.
func message() mcxml.Parts {
	return mcxml.Parts{
		mcxml.SDP("v=0\r\n"),
		info.Part(),
		mcxml.List{ann, ann + "?Answer-Mode=Auto&body=secret"}.Part(),
		mcxml.Settings{ClientID: "urn:secret"}.Part(),
		mcxml.Presence{Entity: ann, Tuples: []mcxml.Tuple{{ID: "urn:secret", Affiliations: []mcxml.Affiliation{{Group: ann}, {Client: "urn:secret"}}}}}.Part(),
		mcxml.Conference{Entity: ann, Users: []mcxml.Participant{{ID: ann, Endpoints: []string{ann}}}}.Part(),
	}
}

func protect(t testing.TB, parts mcxml.Parts, mode Mode) mcxml.Parts {
	t.Helper()
	parts, err := key.Protect(parts, mode)
	if err == nil {
		parts, err = mcxml.Split(parts.Join())
	}
	if err != nil {
		t.Fatal(err)
	}
	return parts
}

func normal(p mcxml.Part) string {
	if doc, err := parse(p.Data); err == nil {
		return string(serialize(doc))
	}
	return string(p.Data)
}

func TestRoundTrip(t *testing.T) {
	for _, mode := range []Mode{{}, {Encrypt: true}, {Sign: true}, both} {
		original := message()
		sent := protect(t, original, mode)
		if !reflect.DeepEqual(original, message()) {
			t.Error("Protect changed its argument")
		}
		if _, wire := sent.Join(); bytes.Contains(wire, []byte("secret")) == mode.Encrypt {
			t.Errorf("%+v: on the wire:\n%s", mode, wire)
		}
		if id, ok := KeyID(sent); ok != (mode != Mode{}) || ok && id != csk.ID {
			t.Errorf("%+v: names key %s, %v", mode, id, ok)
		}
		for _, require := range []Mode{{}, mode} {
			got, used, err := key.Open(sent, require)
			if err != nil || used != mode || !slices.EqualFunc(got, original, func(a, b mcxml.Part) bool { return normal(a) == normal(b) }) {
				t.Errorf("%+v: used %+v, %v:\n%s", mode, used, err, got)
			}
		}
	}
	if got := protect(t, message()[:1], both); len(got) != 1 {
		t.Errorf("SDP alone became %s", got)
	} else if _, _, err := key.Open(got, both); err != nil {
		t.Errorf("SDP alone: %v", err)
	}
}

// derived spells TS 33.180 annex F.1.4 out, apart from the code under test.
func derived(code string) []byte {
	h := hmac.New(sha256.New, csk.Secret[:])
	h.Write([]byte(code + ann + "\x00\x1a" + "\x20\x00\x00\x01" + "\x00\x04"))
	return h.Sum(nil)[16:]
}

const iv = "twelve bytes"

func sealed(plain string) []byte {
	block, _ := aes.NewCipher(derived("\x51"))
	aead, _ := cipher.NewGCM(block)
	return aead.Seal(nil, []byte(iv), []byte(plain), nil)
}

// element has only what is mandatory, under a prefix, with folded base64.
func element(plain string) string {
	value := toBase64(append([]byte(iv), sealed(plain)...))
	return `<e:EncryptedData xmlns:e="` + encSpace + `"><e:CipherData><e:CipherValue>` + "\n " + value[:8] + "\r\n" + value[8:] +
		`</e:CipherValue></e:CipherData></e:EncryptedData>`
}

func infoWith(content string) mcxml.Parts {
	return mcxml.Parts{{Type: mcxml.TypeInfo, Data: []byte("\ufeff" + `<?xml version="1.0" encoding="ISO-8859-1"?>
<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0" xmlns:m="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
  <mcptt-request-uri type="Encrypted"> ` + content + ` </mcptt-request-uri>
</mcptt-Params></mcpttinfo>`)}}
}

func listWith(uri string) mcxml.Parts { return mcxml.Parts{mcxml.List{uri}.Part()} }

func TestFormsOfOtherSenders(t *testing.T) {
	for _, content := range []string{
		element("<mcpttURI>" + ann + "</mcpttURI>"),
		element("\n<m:mcpttURI>" + ann + "</m:mcpttURI>\n"),
		element(ann),
		"<mcpttURI>" + element(ann) + "</mcpttURI>",
	} {
		parts, _, err := key.Open(infoWith(content), Mode{Encrypt: true})
		if got, fault := mcxml.ParseInfo(parts.Find(mcxml.TypeInfo)); err != nil || fault != nil || got.RequestURI != ann {
			t.Errorf("%s: %q, %v, %v", content, got.RequestURI, err, fault)
		}
	}
	user, ivParam := toBase64(sealed(ann)), ";iv="+toBase64([]byte(iv))
	for uri, want := range map[string]string{
		"sip:" + user + ivParam + ";key-id=IAAAAQ==;alg=128-aes-gcm@" + uriDomain:    ann,
		"sip:" + user + ";alg=128-aes-gcm" + ivParam + "@hidden.example":             ann,
		"sip:" + strings.ReplaceAll(user, "=", "%3D") + "@" + uriDomain + ivParam:    ann,
		"sip:" + user + ivParam + ";alg=128-aes-gcm@" + uriDomain + "?Answer-Mode=x": ann + "?Answer-Mode=x",
	} {
		parts, _, err := key.Open(listWith(uri), Mode{})
		if got, _ := mcxml.ParseList(parts.Find(mcxml.TypeList)); err != nil || len(got) != 1 || got[0] != want {
			t.Errorf("%s: %q, %v", uri, got, err)
		}
	}
}

func edited(t *testing.T, parts mcxml.Parts, i int, old, with string) mcxml.Parts {
	t.Helper()
	if !bytes.Contains(parts[i].Data, []byte(old)) {
		t.Fatalf("no %q in %s", old, parts[i].Data)
	}
	parts = slices.Clone(parts)
	parts[i].Data = bytes.Replace(parts[i].Data, []byte(old), []byte(with), 1)
	return parts
}

func TestRefusals(t *testing.T) {
	signed, encrypted := protect(t, message()[1:3], Mode{Sign: true}), protect(t, message()[1:3], Mode{Encrypt: true})
	forged := mcxml.Info{RequestURI: "sip:eve@lab.example"}.Part()
	twin := forged
	twin.ID = signed[0].ID
	// The SignedInfo of an outsider, for a body that it has swapped in.
	outsider := string(NewKey(mikey.Key{}, ann).sign(mcxml.Parts{twin}).Data)
	outsider = outsider[strings.Index(outsider, "<SignedInfo>"):strings.Index(outsider, "<SignatureValue>")]
	swapped := mcxml.Parts{twin, signed[1], signed[2]}
	other := NewKey(csk, "sip:bob@lab.example")
	for name, c := range map[string]struct {
		key     *Key
		parts   mcxml.Parts
		require Mode
		want    error
	}{
		"changed body":          {key, edited(t, signed, 0, "private", "chat"), Mode{}, ErrIntegrity},
		"changed ciphertext":    {key, edited(t, protect(t, message(), both), 1, "<CipherValue>", "<CipherValue>AAAA"), Mode{}, ErrIntegrity},
		"added part":            {key, append(mcxml.Parts{forged}, signed...), Mode{}, ErrIntegrity},
		"twin before":           {key, append(mcxml.Parts{twin}, signed...), Mode{}, ErrIntegrity},
		"twin after":            {key, append(slices.Clone(signed), twin), Mode{}, ErrIntegrity},
		"removed part":          {key, signed[1:], Mode{}, ErrIntegrity},
		"second SignedInfo":     {key, edited(t, swapped, 2, "<SignedInfo>", outsider+"<SignedInfo>"), Mode{}, ErrIntegrity},
		"wrapped SignedInfo":    {key, edited(t, edited(t, swapped, 2, "</SignedInfo>", "</SignedInfo></Object>"+outsider), 2, "<SignedInfo>", "<Object><SignedInfo>"), Mode{}, ErrIntegrity},
		"empty MAC":             {key, edited(t, signed, 2, "</SignatureMethod>", "<HMACOutputLength>0</HMACOutputLength></SignatureMethod>"), Mode{}, ErrIntegrity},
		"no signatures":         {key, mcxml.Parts{{Type: mcxml.TypeSigned, Data: []byte("<signatures/>")}}, Mode{}, ErrIntegrity},
		"signed by another":     {other, signed, Mode{}, ErrIntegrity},
		"signed, no key":        {nil, signed, Mode{}, ErrIntegrity},
		"unsigned":              {key, encrypted, both, ErrIntegrity},
		"encrypted for another": {other, encrypted[:1], Mode{}, ErrDecrypt},
		"URI for another":       {other, encrypted[1:], Mode{}, ErrDecrypt},
		"encrypted, no key":     {nil, encrypted, Mode{}, ErrDecrypt},
		"clear element":         {key, message()[1:2], Mode{Encrypt: true}, ErrDecrypt},
		"clear URI":             {key, listWith(ann), Mode{Encrypt: true}, ErrDecrypt},
		"short IV":              {key, listWith("sip:AAAA;iv=AAAA@" + uriDomain), Mode{}, ErrDecrypt},
		"another cipher":        {key, edited(t, encrypted, 0, "aes128-gcm", "aes128-cbc"), Mode{}, ErrDecrypt},
		"clear text beside":     {key, infoWith("<mcpttURI>sip:eve@x</mcpttURI>" + element(ann)), Mode{}, ErrDecrypt},
		"marked but empty":      {key, infoWith(""), Mode{}, ErrDecrypt},
		"cipher reference":      {key, infoWith(`<EncryptedData><CipherData><CipherReference URI="cid:x"/></CipherData></EncryptedData>`), Mode{}, ErrDecrypt},
		"breaks out":            {key, infoWith(element("</x><x>secret")), Mode{}, ErrDecrypt},
		"entity inside":         {key, infoWith(element("&secret;")), Mode{}, ErrDecrypt},
	} {
		if _, _, err := c.key.Open(c.parts, c.require); !errors.Is(err, c.want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: %v, want %v", name, err, c.want)
		}
	}
}

func TestLimits(t *testing.T) {
	for doc, want := range map[string]string{
		`<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>`:             "entities",
		strings.Repeat("<a>", maxDepth+1):                      "deep",
		"<a>" + strings.Repeat("<b/>", maxElements) + "</a>":   "elements",
		"<a" + strings.Repeat(` b=""`, maxAttributes+1) + "/>": "attributes",
		"<a>" + strings.Repeat(" ", maxSize) + "</a>":          "larger",
		`<a type="Normal" type="Encrypted"/>`:                  "twice",
		"<a/><a/>":                                             "one root",
		`<?xml version="1.0" encoding="UTF-16"?><a>&#65;</a>`:  "UTF-8",
	} {
		_, _, err := key.Open(mcxml.Parts{{Type: mcxml.TypeInfo, Data: []byte(doc)}}, Mode{Encrypt: true})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40s: %v, want %q", doc, err, want)
		}
	}
	longest := mcxml.List(slices.Repeat([]string{ann}, mcxml.MaxEntries))
	if _, _, err := key.Open(protect(t, mcxml.Parts{longest.Part()}, both), both); err != nil {
		t.Errorf("the longest list: %v", err)
	}
}

// FuzzOpen also protects whatever parses, to reach the code behind the MAC.
func FuzzOpen(f *testing.F) {
	for _, p := range message()[1:] {
		p.ID = "a"
		f.Add(p.Data, []byte(nil))
		parts, _ := key.Protect(mcxml.Parts{p}, both)
		f.Add(parts[0].Data, parts[1].Data)
	}
	f.Add(infoWith(element(ann))[0].Data, []byte(template(exclusive, `<InclusiveNamespaces PrefixList="x"/>`, "")))
	f.Fuzz(func(t *testing.T, body, signatures []byte) {
		parts := mcxml.Parts{{Type: mcxml.TypeInfo, Data: body, ID: "a"}, {Type: mcxml.TypeSigned, Data: signatures}}
		KeyID(parts)
		_, _, _ = key.Open(parts[:1], Mode{Encrypt: len(body)%2 == 0})
		if _, _, err := NewKey(mikey.Key{}, "stranger").Open(parts, Mode{}); err == nil {
			t.Fatal("a signature held under a key that made none")
		}
		sent, err := key.Protect(parts[:1], both)
		if err != nil || len(body) > 2000 {
			return
		}
		// What already looks encrypted, or is out of the ordinary, may be refused; our signature never.
		if _, used, err := key.Open(sent, Mode{}); errors.Is(err, ErrIntegrity) || err == nil && !used.Sign {
			t.Fatalf("%v:\n%s", err, sent)
		}
	})
}

package xmlsec

import (
	"bytes"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/beevik/etree"
)

const (
	encSpace  = "http://www.w3.org/2001/04/xmlenc#"
	aes128GCM = "http://www.w3.org/2009/xmlenc11#aes128-gcm"
	uriCipher = "128-aes-gcm"
	uriDomain = "mc1-encryption.3gppnetwork.org"
	ivSize    = 12
)

// secrecy is how a value is treated. Senders differ in what they encrypt, so
// we ask for less than we give.
type secrecy uint8

const (
	public   secrecy = iota
	given            // we encrypt it
	demanded         // and refuse it in clear, where encryption is required
)

// place is an element's content, or one of its attributes.
type place struct{ element, attribute string }

// sensitive lists the data of TS 24.379 clause 4.8.
var sensitive = map[place]secrecy{
	{"mcptt-access-token", ""}:               demanded,
	{"mcptt-request-uri", ""}:                demanded,
	{"mcptt-calling-user-id", ""}:            demanded,
	{"mcptt-called-party-id", ""}:            demanded,
	{"mcptt-calling-group-id", ""}:           demanded,
	{"mcptt-client-id", ""}:                  demanded,
	{"originated-by", ""}:                    demanded,
	{"associated-group-id", ""}:              given,
	{"emergency-ind", ""}:                    given,
	{"alert-ind", ""}:                        given,
	{"imminentperil-ind", ""}:                given,
	{"functional-alias-URI", ""}:             given,
	{"called-functional-alias-URI", ""}:      given,
	{"location-of-functional-alias-URI", ""}: given,
	{"non-acknowledged-user", ""}:            given,
	{"partner-mcptt-id", ""}:                 given,
	{"primary-mcptt-id", ""}:                 given,

	{"entry", "uri"}:                         demanded,
	{"presence", "entity"}:                   demanded,
	{"tuple", "id"}:                          given,
	{"affiliation", "group"}:                 demanded,
	{"affiliation", "client"}:                given,
	{"functionalAlias", "functionalAliasID"}: given,
	{"functionalAlias", "user"}:              given,
	{"conference-info", "entity"}:            given,
	{"user", "entity"}:                       demanded,
	{"endpoint", "entity"}:                   given,
	{"entity", "id"}:                         given, // of poc-settings
}

func (k *Key) encrypt(data []byte) ([]byte, error) {
	doc, err := parse(data)
	if err != nil {
		return nil, err
	}
	k.seal(doc.Root())
	return serialize(doc), nil
}

// seal follows TS 24.379 clauses 6.6.2.3.3 and 6.6.2.3.4.
func (k *Key) seal(e *etree.Element) {
	for i, a := range e.Attr {
		if a.Space == "" && a.Value != "" && sensitive[place{e.Tag, a.Key}] != public {
			sealed := k.aead.Seal(nil, nil, []byte(a.Value), nil)
			e.Attr[i].Value = "sip:" + toBase64(sealed[ivSize:]) + ";iv=" + toBase64(sealed[:ivSize]) +
				";key-id=" + k.name() + ";alg=" + uriCipher + "@" + uriDomain
		}
	}
	if sensitive[place{e.Tag, ""}] == public || !hasClearText(e) {
		for _, child := range e.ChildElements() {
			k.seal(child)
		}
		return
	}
	sealed := k.aead.Seal(nil, nil, content(e), nil)
	e.Child = nil
	e.CreateAttr("type", "Encrypted")
	data := e.CreateElement("EncryptedData")
	data.CreateAttr("xmlns", encSpace)
	data.CreateAttr("Type", encSpace+"Content")
	data.CreateElement("EncryptionMethod").CreateAttr("Algorithm", aes128GCM)
	info := data.CreateElement("KeyInfo")
	info.CreateAttr("xmlns", sigSpace)
	info.CreateElement("KeyName").SetText(k.name())
	data.CreateElement("CipherData").CreateElement("CipherValue").SetText(toBase64(sealed))
}

// hasClearText reports whether an element holds any text outside <EncryptedData>.
func hasClearText(e *etree.Element) bool {
	return slices.ContainsFunc(e.Child, func(token etree.Token) bool {
		switch token := token.(type) {
		case *etree.CharData:
			return strings.TrimSpace(token.Data) != ""
		case *etree.Element:
			return token.Tag != "EncryptedData" && hasClearText(token)
		}
		return false
	})
}

// mayBeEncrypted spares a clear body the parsing.
func mayBeEncrypted(data []byte) bool {
	return bytes.Contains(data, []byte("Encrypted")) || bytes.Contains(data, []byte(";iv=")) || bytes.Contains(data, []byte(uriDomain))
}

// sealedURI is an encrypted attribute, taken apart.
type sealedURI struct {
	ciphertext, iv, keyID []byte
	cipher                string
	headers               string // in clear, from the "?" on
}

// parseURI knows an encrypted URI by its domain, or by its parameters, since
// an operator may choose another domain.
func parseURI(value string) (uri sealedURI, ok bool) {
	value = strings.TrimSpace(value)
	if at := strings.IndexByte(value, '?'); at >= 0 {
		value, uri.headers = value[:at], value[at:]
	}
	value, isSIP := strings.CutPrefix(value, "sip:")
	if !isSIP {
		return uri, false
	}
	decode := func(s string) []byte {
		s, _ = url.PathUnescape(s)
		return fromBase64(s)
	}
	for i, field := range strings.Split(strings.ReplaceAll(value, "@", ";"), ";") {
		switch name, arg, _ := strings.Cut(field, "="); {
		case i == 0:
			uri.ciphertext = decode(field)
		case name == "iv":
			uri.iv = decode(arg)
		case name == "key-id":
			uri.keyID = decode(arg)
		case name == "alg":
			uri.cipher = arg
		case field == uriDomain:
			ok = true
		}
	}
	return uri, ok || uri.iv != nil && uri.cipher != ""
}

// opener decrypts a tree in place.
type opener struct {
	key     *Key
	require bool
	opened  int
}

func (o *opener) decrypt(sealed []byte) ([]byte, error) {
	if o.key == nil {
		return nil, errors.New("there is no key for this sender")
	}
	plain, err := o.key.aead.Open(nil, nil, sealed, nil)
	if err != nil {
		return nil, fmt.Errorf("it is damaged, or was not encrypted with key %s", o.key.id)
	}
	o.opened++
	return plain, nil
}

// open follows TS 24.379 clause 6.6.2.4. What it decrypts is not searched again.
func (o *opener) open(e *etree.Element) error {
	for i, a := range e.Attr {
		if err := o.openAttribute(&e.Attr[i], sensitive[place{e.Tag, a.Key}]); err != nil {
			return fmt.Errorf("%.40s of <%.40s>: %w", a.Key, e.Tag, err)
		}
	}
	// Clear text beside ciphertext would be taken for what was encrypted.
	marked := attribute(e, "type") == "Encrypted"
	if (marked || o.require && sensitive[place{e.Tag, ""}] == demanded) && hasClearText(e) {
		return fmt.Errorf("<%.40s> must be encrypted, but holds clear text", e.Tag)
	}
	before := o.opened
	for _, child := range e.ChildElements() {
		if child.Tag != "EncryptedData" {
			if err := o.open(child); err != nil {
				return err
			}
		} else if err := o.openElement(e, child); err != nil {
			return fmt.Errorf("<%.40s>: %w", e.Tag, err)
		}
	}
	if marked && o.opened == before {
		return fmt.Errorf("<%.40s> is marked as encrypted, but has no <EncryptedData>", e.Tag)
	} else if marked {
		e.CreateAttr("type", "Normal")
	}
	return nil
}

func (o *opener) openAttribute(a *etree.Attr, level secrecy) error {
	uri, sealed := parseURI(a.Value)
	switch {
	case !sealed && o.require && level == demanded && a.Value != "":
		return errors.New("it must be encrypted")
	case !sealed:
		return nil
	case len(uri.iv) != ivSize || uri.cipher != "" && !strings.EqualFold(uri.cipher, uriCipher):
		return fmt.Errorf("it needs an iv of %d bytes, and alg=%s", ivSize, uriCipher)
	}
	plain, err := o.decrypt(append(uri.iv, uri.ciphertext...))
	a.Value = string(plain) + uri.headers
	return err
}

func (o *opener) openElement(parent, data *etree.Element) error {
	if method := attribute(only(data, "EncryptionMethod"), "Algorithm"); method != "" && method != aes128GCM {
		return errors.New("the cipher is not AES-128-GCM")
	}
	value := only(data, "CipherData", "CipherValue")
	if value == nil {
		return errors.New("it needs one <CipherValue>")
	}
	plain, err := o.decrypt(fromBase64(text(value)))
	if err != nil {
		return err
	}
	fragment, err := parse(slices.Concat([]byte("<x>"), plain, []byte("</x>")))
	if err != nil {
		return fmt.Errorf("once decrypted, %w", err)
	}
	// Moving the tokens one by one would take quadratic time.
	parent.Child = slices.Replace(parent.Child, data.Index(), data.Index()+1, fragment.Root().Child...)
	parent.ReindexChildren()
	return nil
}

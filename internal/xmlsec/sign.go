package xmlsec

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"
	"github.com/russellhaering/goxmldsig/etreeutils"

	"mediaproxy/internal/mcxml"
)

const (
	signedSpace  = "urn:3gpp:ns:mcpttSignedDoc:1.0"
	sigSpace     = "http://www.w3.org/2000/09/xmldsig#"
	hmacSHA256   = "http://www.w3.org/2001/04/xmldsig-more#hmac-sha256"
	digestSHA256 = encSpace + "sha256"
	inclusive    = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
	inclusive11  = "http://www.w3.org/2006/12/xml-c14n11"
	exclusive    = "http://www.w3.org/2001/10/xml-exc-c14n#"

	maxTransforms = 4
)

func (k *Key) mac(data []byte) []byte {
	h := hmac.New(sha256.New, k.signing)
	h.Write(data)
	return h.Sum(nil)
}

// sign gives each XML part a Content-ID, and returns their signatures
// (TS 24.379 clause 6.6.3.3.3). It names inclusive canonicalisation, which
// every verifier must have, and writes <SignedInfo> in that form at once.
func (k *Key) sign(parts mcxml.Parts) mcxml.Part {
	doc := []byte(`<?xml version="1.0" encoding="UTF-8"?><signatures xmlns="` + signedSpace + `">`)
	for i := range parts {
		p := &parts[i]
		if !isXML(*p) {
			continue
		}
		// A header may refer to an ID that the part has already.
		if p.ID == "" {
			p.ID = rand.Text()[:12] + "@mcptt"
		}
		digest := sha256.Sum256(p.Data)
		info := `<CanonicalizationMethod Algorithm="` + inclusive + `"></CanonicalizationMethod>` +
			`<SignatureMethod Algorithm="` + hmacSHA256 + `"></SignatureMethod>` +
			`<Reference URI="cid:` + strings.ReplaceAll(url.PathEscape(p.ID), "&", "%26") + `">` +
			`<DigestMethod Algorithm="` + digestSHA256 + `"></DigestMethod>` +
			`<DigestValue>` + toBase64(digest[:]) + `</DigestValue></Reference></SignedInfo>`
		value := k.mac([]byte(`<SignedInfo xmlns="` + sigSpace + `">` + info))
		doc = append(doc, `<Signature xmlns="`+sigSpace+`"><SignedInfo>`+info+`<SignatureValue>`+toBase64(value)+
			`</SignatureValue><KeyInfo><KeyName>`+k.name()+`</KeyName></KeyInfo></Signature>`...)
	}
	return mcxml.Part{Type: mcxml.TypeSigned, Data: append(doc, "</signatures>"...)}
}

// verify checks every signature, and that they cover every XML part.
func (k *Key) verify(parts mcxml.Parts) error {
	signatures, err := signaturesIn(parts)
	if err != nil {
		return err
	}
	covered := make([]bool, len(parts))
	for _, signature := range signatures {
		references, err := k.references(signature)
		if err != nil {
			return err
		}
		for _, reference := range references {
			i, err := resolve(attribute(reference, "URI"), parts)
			if err != nil {
				return err
			}
			if err := checkDigest(reference, parts[i].Data); err != nil {
				return fmt.Errorf("part %d: %w", i+1, err)
			}
			covered[i] = true
		}
	}
	for i, p := range parts {
		if isXML(p) && !covered[i] {
			return fmt.Errorf("part %d is not signed", i+1)
		}
	}
	return nil
}

func signaturesIn(parts mcxml.Parts) (all []*etree.Element, err error) {
	for _, p := range parts {
		if !isSignature(p) {
			continue
		}
		doc, err := parse(p.Data)
		if err != nil {
			return nil, err
		}
		found := append(children(&doc.Element, "Signature"), children(doc.Root(), "Signature")...)
		if all = append(all, found...); len(found) == 0 || len(all) > mcxml.MaxParts {
			return nil, fmt.Errorf("a signed message needs 1 to %d signatures", mcxml.MaxParts)
		}
	}
	return all, nil
}

// references checks a signature's value, and returns what it vouches for.
// They are read back from the very bytes that were authenticated, so that
// nothing else in the document can pose as them.
func (k *Key) references(signature *etree.Element) ([]*etree.Element, error) {
	if k == nil {
		return nil, errors.New("there is no key for this sender")
	}
	info := only(signature, "SignedInfo")
	method := only(info, "SignatureMethod")
	if attribute(method, "Algorithm") != hmacSHA256 {
		return nil, errors.New("a signature needs one <SignedInfo>, with the method HMAC-SHA256")
	}
	size := sha256.Size
	if length := only(method, "HMACOutputLength"); length != nil {
		bits, _ := strconv.Atoi(text(length))
		if size = bits / 8; bits%8 != 0 || size < sha256.Size/2 || size > sha256.Size {
			return nil, errors.New("<HMACOutputLength> must be whole bytes, from 128 to 256 bits")
		}
	}
	signed, err := canonical(info, only(info, "CanonicalizationMethod"), true)
	if err != nil {
		return nil, err
	}
	if !hmac.Equal(k.mac(signed)[:size], fromBase64(text(only(signature, "SignatureValue")))) {
		return nil, fmt.Errorf("a signature is damaged, or was not made with key %s", k.id)
	}
	doc, err := parse(signed)
	if err != nil {
		return nil, err
	}
	references := children(doc.Root(), "Reference")
	if len(references) == 0 || len(references) > mcxml.MaxParts {
		return nil, fmt.Errorf("a signature needs 1 to %d references", mcxml.MaxParts)
	}
	return references, nil
}

// resolve finds the part that a cid URL names (RFC 2392). Nothing outside the
// message is ever fetched. Of two parts with one ID, the second stays unsigned.
func resolve(uri string, parts mcxml.Parts) (int, error) {
	escaped, ok := strings.CutPrefix(uri, "cid:")
	id, err := url.PathUnescape(escaped)
	id = strings.Trim(id, "<>")
	i := slices.IndexFunc(parts, func(p mcxml.Part) bool { return p.ID == id })
	if !ok || err != nil || id == "" || i < 0 {
		return 0, errors.New("a signature refers to something that is no part of the message")
	}
	return i, nil
}

func checkDigest(reference *etree.Element, data []byte) error {
	if attribute(only(reference, "DigestMethod"), "Algorithm") != digestSHA256 {
		return errors.New("the digest is not SHA-256")
	}
	transforms := children(only(reference, "Transforms"), "Transform")
	if len(transforms) > maxTransforms {
		return fmt.Errorf("it has more than %d transforms", maxTransforms)
	}
	for _, transform := range transforms {
		doc, err := parse(data)
		if err == nil {
			data, err = canonical(doc.Root(), transform, false)
		}
		if err != nil {
			return err
		}
	}
	if digest := sha256.Sum256(data); !hmac.Equal(digest[:], fromBase64(text(only(reference, "DigestValue")))) {
		return errors.New("it has changed since it was signed")
	}
	return nil
}

// canonical applies the canonicalisation that method names. Transforms that
// select nodes are refused: they could leave the rest of a body unsigned.
func canonical(e, method *etree.Element, inSignature bool) ([]byte, error) {
	scope, err := etreeutils.NSBuildParentContext(e)
	if err != nil {
		return nil, err
	}
	detached, err := etreeutils.NSDetatch(scope, e)
	if err != nil {
		return nil, err
	}
	algorithm, comments := strings.CutSuffix(attribute(method, "Algorithm"), "WithComments")
	prefixes := attribute(only(method, "InclusiveNamespaces"), "PrefixList")
	switch {
	case algorithm == exclusive && comments:
		return dsig.MakeC14N10ExclusiveWithCommentsCanonicalizerWithPrefixList(prefixes).Canonicalize(detached)
	case algorithm == exclusive:
		return dsig.MakeC14N10ExclusiveCanonicalizerWithPrefixList(prefixes).Canonicalize(detached)
	case comments && (algorithm == inclusive+"#" || algorithm == inclusive11+"#"):
		return dsig.MakeC14N11WithCommentsCanonicalizer().Canonicalize(detached)
	case algorithm == inclusive || algorithm == inclusive11,
		// The signature lies outside the body, so this one removes nothing.
		algorithm == sigSpace+"enveloped-signature" && !inSignature:
		return dsig.MakeC14N11Canonicalizer().Canonicalize(detached)
	}
	return nil, errors.New("the canonicalisation or transform is not supported")
}

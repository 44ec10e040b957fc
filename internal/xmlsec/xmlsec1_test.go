package xmlsec

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"mediaproxy/internal/mcxml"
)

// xmlsec1 runs the tool on doc, with body as the part "a@b" and with the keys
// that derived gives.
func xmlsec1(t *testing.T, doc, body []byte, args ...string) ([]byte, error) {
	t.Helper()
	if _, err := exec.LookPath("xmlsec1"); err != nil && os.Getenv("CI") == "" {
		t.Skip("xmlsec1 is not installed")
	}
	dir := t.TempDir()
	for name, data := range map[string][]byte{"doc": doc, "body": body, "aes": derived("\x51"), "hmac": derived("\x52")} {
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	var log strings.Builder
	cmd := exec.Command("xmlsec1", append(args, "--url-map:cid:a@b", "body", "doc")...)
	cmd.Dir, cmd.Stderr = dir, &log
	out, err := cmd.Output()
	if err != nil {
		err = errors.Join(err, errors.New(log.String()))
	}
	return out, err
}

func TestXmlsec1ReadsOurs(t *testing.T) {
	p := mcxml.Info{RequestURI: ann}.Part()
	p.ID = "a@b"
	parts := protect(t, mcxml.Parts{p}, both)
	verify := []string{"--verify", "--hmackey:" + key.name(), "hmac"}
	if _, err := xmlsec1(t, parts[1].Data, parts[0].Data, verify...); err != nil {
		t.Error(err)
	}
	if _, err := xmlsec1(t, parts[1].Data, p.Data, verify...); err == nil {
		t.Error("the signature holds for another body")
	}
	if out, err := xmlsec1(t, parts[0].Data, nil, "--decrypt", "--aeskey:"+key.name(), "aes"); err != nil || !strings.Contains(string(out), ann) {
		t.Errorf("decrypted %s, %v", out, err)
	}
}

// template is untidy on purpose: unused and repeated namespaces, a comment, indentation.
func template(c14n, inside, transform string) string {
	if transform != "" {
		transform = `<ds:Transforms><ds:Transform Algorithm="` + transform + `"/></ds:Transforms>`
	}
	return `<?xml version="1.0"?>
<signatures xmlns="` + signedSpace + `" xmlns:x="urn:x" xmlns:y="urn:old">
 <ds:Signature xmlns:ds="` + sigSpace + `">
  <ds:SignedInfo xmlns:y="urn:y" Id='s'><!-- note -->
   <ds:CanonicalizationMethod Algorithm="` + c14n + `">` + inside + `</ds:CanonicalizationMethod>
   <ds:SignatureMethod xmlns:x="urn:x" Algorithm="` + hmacSHA256 + `"/>
   <ds:Reference URI="cid:a@b" Id="r">` + transform + `<ds:DigestMethod Algorithm="` + digestSHA256 + `"/><ds:DigestValue/></ds:Reference>
  </ds:SignedInfo>
  <ds:SignatureValue/>
 </ds:Signature>
</signatures>`
}

func TestWeReadXmlsec1s(t *testing.T) {
	body := []byte("<?xml version='1.0'?>\r\n<mcpttinfo xmlns:u='urn:u' z='a\r\n b' a='&#9;' xmlns='urn:3gpp:ns:mcpttInfo:1.0'>\r\n" +
		"<!-- c --><mcptt-Params ><session-type><![CDATA[private]]></session-type><anyExt/></mcptt-Params></mcpttinfo>\r\n")
	truncated := func(bits string) string {
		return strings.Replace(template(inclusive, "", ""), `sha256"/>`, `sha256"><ds:HMACOutputLength>`+bits+`</ds:HMACOutputLength></ds:SignatureMethod>`, 1)
	}
	for doc, good := range map[string]bool{
		template(inclusive, "", ""):                                                            true,
		template(inclusive+"#WithComments", "", inclusive):                                     true,
		template(inclusive11, "", inclusive11+"#WithComments"):                                 true,
		template(exclusive, "", exclusive):                                                     true,
		template(exclusive+"WithComments", "", exclusive+"WithComments"):                       true,
		template(exclusive, `<InclusiveNamespaces xmlns="`+exclusive+`" PrefixList="x"/>`, ""): true,
		truncated("128"): true,
		truncated("80"):  false,
		strings.Replace(template(inclusive, "", "http://www.w3.org/TR/1999/REC-xpath-19991116"),
			`19991116"/>`, `19991116"><ds:XPath>false()</ds:XPath></ds:Transform>`, 1): false,
	} {
		signatures, err := xmlsec1(t, []byte(doc), body, "--sign", "--hmackey", "hmac")
		if err != nil {
			t.Fatal(err, doc)
		}
		parts := mcxml.Parts{{Type: mcxml.TypeInfo, Data: body, ID: "a@b"}, {Type: mcxml.TypeSigned, Data: signatures}}
		if _, _, err := key.Open(parts, Mode{Sign: true}); (err == nil) != good {
			t.Errorf("%v:\n%s", err, signatures)
		}
		if _, _, err := key.Open(edited(t, parts, 0, "private", "chat"), Mode{}); !errors.Is(err, ErrIntegrity) {
			t.Errorf("a changed body: %v:\n%s", err, signatures)
		}
	}
}

package mikey

import (
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"mediaproxy/internal/kms"
)

// vectors returns the "name: value" blocks of Streamwide's published test
// vectors that have a given name.
func vectors(t testing.TB, with string) (blocks []map[string]string) {
	data, err := os.ReadFile("../../../shared/data/keys/streamwide-mikey-sakke-vectors.md")
	if err != nil {
		t.Skip("the published vectors are absent:", err)
	}
	line := regexp.MustCompile(`(?m)^[ *]*(generated uid|[\w -]+? *:) +(\S.*?)\s*$`)
	for _, text := range regexp.MustCompile(`(?m)^(###|\*) `).Split(string(data), -1) {
		block := map[string]string{}
		for _, m := range line.FindAllStringSubmatch(text, -1) {
			block[strings.TrimRight(m[1], " :")] = m[2]
		}
		if block[with] != "" {
			blocks = append(blocks, block)
		}
	}
	return blocks
}

func TestPublishedUIDs(t *testing.T) {
	cases := vectors(t, "generated uid")
	for _, v := range cases {
		number := func(name string) uint64 {
			n, _ := strconv.ParseUint(v[name], 10, 64)
			return n
		}
		c := kms.Community{URI: v["kms_uri"], Length: number("key_period"), Offset: number("key_period_offset")}
		if uid := c.UID(v["uri"], kms.Period(number("current_key_period_no"))); hex.EncodeToString(uid[:]) != v["generated uid"] {
			t.Errorf("%v: got %x", v, uid)
		}
	}
	if len(cases) != 5 {
		t.Errorf("found %d cases, want 5", len(cases))
	}
}

// TestPublishedMessages also shows that another key server's output fits a key file.
func TestPublishedMessages(t *testing.T) {
	server, identities := vectors(t, "KmsUri")[0], map[string]*kms.Identity{}
	for _, v := range vectors(t, "UserUri") {
		path := filepath.Join(t.TempDir(), "keys.json")
		err := os.WriteFile(path, fmt.Appendf(nil, `{"version": 1, "identity": %q,
			"kms": {"uri": %q, "key_period": %s, "key_offset": %s, "pub_enc_key": %q, "pub_auth_key": %q},
			"periods": [{"number": %s, "decrypt_key": %q, "ssk": %q, "pvt": %q}]}`, v["UserUri"],
			server["KmsUri"], server["UserKeyPeriod"], server["UserKeyOffset"], server["PubEncKey"], server["PubAuthKey"],
			v["KeyPeriodNo"], v["UserDecryptKey"], v["UserSigningKeySSK"], v["UserPubTokenPVT"]), 0o600)
		if err == nil {
			identities[v["UserUri"]], err = kms.Load(path)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	for purpose, count := range map[Purpose]int{GMK: 2, PCK: 1, CSK: 1} {
		name := purpose.String()
		cases := vectors(t, name)
		if len(cases) != count {
			t.Errorf("found %d cases of a %s, want %d", len(cases), name, count)
		}
		for _, v := range cases {
			m, err := Parse([]byte(v["I-MESSAGE"]))
			if err != nil {
				t.Fatal(name, err)
			}
			me, from := identities[v["Responder URI"]], v["Initiator URI"]
			k, err := m.Open(me, from, purpose, m.Time)
			got, want := fmt.Sprintf("%s %x %x", k.ID, k.Secret, k.Rand), v[name+"-ID"]+" "+v[name]+" "+v[name+"-RAND"]
			if err != nil || got != want || !m.From(me, from) {
				t.Errorf("%s: got %s (%v), want %s", name, got, err, want)
			}
			if guk := v["GUK-ID"]; guk != "" && hex.EncodeToString(k.Group(me.URI).MKI) != v["GMK-ID"]+guk {
				t.Errorf("the MKI is %x", k.Group(me.URI).MKI)
			}
			// Ours differs only in the signature, and in leaving out the optional key parameters.
			if purpose != GMK {
				ours, err := Write(k, identities[from], me.URI, "", m.Time)
				if err != nil {
					t.Fatal(err)
				}
				same := len(ours) - len(m.signature) - 2
				ours[same-len(m.wrapped)-5] = byte(extensionPayload)
				if string(ours[:same]) != string(m.signed[:same]) {
					t.Errorf("%s: we write\n%x, want\n%x", name, ours[:same], m.signed[:same])
				}
			}
		}
	}
}

// The values are from the key derivation test of Streamwide's sw_mikey_sakke.
func TestPublishedDerivation(t *testing.T) {
	k, err := ParseKey(GMK, "00000001", "a27b7d578eeb9b1ee7705e385996d300", "4339f62f55aac86348846a482c893802")
	if err != nil {
		t.Fatal(err)
	}
	if key, salt, _ := k.GroupOf(0x0633f457).Hex(); key != "59aaa49ebb54813602b7cc165961b4e8" || salt != "745eb4df7d155c473114a799" {
		t.Errorf("key %s, salt %s", key, salt)
	}
}

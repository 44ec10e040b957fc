package ptt

import (
	"encoding/hex"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"mediaproxy/control/sip"
	"mediaproxy/internal/kms"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/launch"
	"mediaproxy/internal/mikey"
	"mediaproxy/internal/xmlsec"
)

const allProtected = "Speech is protected, and the control channel is protected"

var (
	bothWays = xmlsec.Mode{Encrypt: true, Sign: true}
	// identities are issued once, since that is slow.
	identities = sync.OnceValue(func() map[string]*kms.Identity {
		server, groups, all := kms.NewServer("kms."+launch.Domain), map[string]kms.GroupKey{}, map[string]*kms.Identity{}
		for group := range directory.Groups {
			gmk := mikey.NewKey(mikey.GMK)
			groups[group] = kms.GroupKey{ID: uint32(gmk.ID), Secret: gmk.Secret, Rand: gmk.Rand}
		}
		for _, name := range []string{"mcptt", "ann", "bob", "cat", "dan"} {
			all[name] = server.Issue(launch.ID(name), time.Now().Add(-time.Hour), time.Now().Add(time.Hour))
			all[name].Groups = groups
		}
		return all
	})
)

func protectedLab(t *testing.T, sessions bool, configure ...func(*sip.Config)) *lab {
	l := newLab(t, append(configure, func(service *sip.Config) {
		service.Protection.KeyFile = filepath.Join(t.TempDir(), "server.json")
		if err := identities()["mcptt"].Save(service.Protection.KeyFile); err != nil {
			t.Fatal(err)
		}
	})...)
	l.equip = func(name string, o *Options) {
		o.Session, o.Client.Keys = sessions, labclient.Keys{Identity: identities()[name], Upload: true, XML: bothWays, Speech: true}
	}
	return l
}

func TestProtectedOnDemand(t *testing.T) {
	l := protectedLab(t, false)
	bob := l.start("bob", "answer; wait idle; wait ended; wait idle; talk")
	l.start("cat", "wait incoming")
	ann := l.start("ann", "call bob, cat; talk; hangup; sleep 500ms; call bob; talk; wait taken; wait idle")
	ann.heard(bob).shows("first-to-answer call with bob", allProtected, "private call with bob", allProtected)
	bob.heard(ann, ann)
}

func TestProtectedOnSessions(t *testing.T) {
	everyKind(t, func(t *testing.T) *lab { return protectedLab(t, true) }, "on the pre-established session", allProtected)
}

func TestEachHopHasItsOwnProtection(t *testing.T) {
	csk := mikey.NewKey(mikey.CSK)
	l := protectedLab(t, false, func(service *sip.Config) {
		service.Users[2].CSK = &sip.Key{ID: hex.EncodeToString(csk.ID.Bytes()), Key: hex.EncodeToString(csk.Secret[:]), Rand: hex.EncodeToString(csk.Rand)}
	})
	l.equip = func(name string, o *Options) {
		o.Client.Keys = map[string]labclient.Keys{
			"ann": {Identity: identities()[name], Upload: true, XML: xmlsec.Mode{Sign: true}},
			"bob": {CSK: &csk, XML: bothWays},
		}[name]
	}
	bob, cat := l.start("bob", "wait idle; wait taken; wait idle; talk", "fire"), l.start("cat", "wait idle; wait idle; wait idle", "fire")
	ann := l.start("ann", "call fire; sleep 300ms; talk; rekey; talk; wait taken; wait idle")
	ann.heard(bob).shows("Speech is in clear, and the control channel is protected", "Uploaded a new client-server key")
	bob.heard(ann, ann)
	cat.heard(ann, ann, bob)
}

func TestAKeyFromAnotherKeyServerIsRefused(t *testing.T) {
	l := protectedLab(t, false)
	l.start("bob", "wait incoming")
	l.equip = func(name string, o *Options) {
		stranger := kms.NewServer("kms."+launch.Domain).Issue(launch.ID(name), time.Now(), time.Now().Add(time.Hour))
		o.Client.Keys = labclient.Keys{Identity: stranger, Speech: true}
	}
	l.start("ann", "call bob").fails("136 authentication of the MIKEY-SAKE I_MESSAGE failed")
}

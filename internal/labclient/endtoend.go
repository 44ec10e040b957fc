package labclient

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"mediaproxy/internal/handset"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/mikey"
	"mediaproxy/internal/sipstack"
)

// This file keys a call's speech end to end (TS 33.180 clause 7).

// errKey marks what warning 136 reports.
var errKey = errors.New("the call's key cannot be authenticated")

// keying is how a call's speech is protected.
type keying struct {
	secure   bool // it must be
	keys     *handset.SpeechKeys
	messages [][]byte // the latest I_MESSAGEs, which the server may repeat
}

func (call *Call) setKeys(keys handset.SpeechKeys, message []byte) error {
	call.secure, call.keys, call.state.EndToEnd = true, &keys, true
	call.messages = append(call.messages[max(0, len(call.messages)-3):], message)
	if call.Handset == nil {
		return nil
	}
	return call.Handset.Protect(keys)
}

func privateKeys(pck mikey.Key, initiator bool) handset.SpeechKeys {
	theirs := handset.Master(pck.Private(!initiator))
	return handset.SpeechKeys{
		Own:    handset.Master(pck.Private(initiator)),
		Sender: func(mki []byte) (handset.Master, bool) { return theirs, bytes.Equal(mki, theirs.MKI) },
	}
}

// giveKey draws a private call key, and returns it wrapped for the other user.
func (call *Call) giveKey() ([]byte, error) {
	cfg, peer := &call.client.cfg, call.state.Peer
	if cfg.Keys.Identity == nil || peer == "" {
		return nil, errors.New("a private call's key needs the user's own keys, and the other user's ID")
	}
	pck := mikey.NewKey(mikey.PCK)
	message, err := mikey.Write(pck, cfg.Keys.Identity, peer, cfg.Profile.KeyServers[peer], time.Now())
	if err != nil {
		return nil, fmt.Errorf("wrap the call's key: %w", err)
	}
	return message, call.setKeys(privateKeys(pck, true), message)
}

// takeKey opens the other user's I_MESSAGE, unless there is none or it is known.
// A group's key does not travel that way.
func (call *Call) takeKey(message []byte) error {
	if len(message) == 0 || call.state.Group != "" || slices.ContainsFunc(call.messages, func(m []byte) bool { return bytes.Equal(m, message) }) {
		return nil
	}
	me := call.client.cfg.Keys.Identity
	if me == nil {
		return fmt.Errorf("%w: this client has no keys", errKey)
	}
	m, err := mikey.Parse(message)
	if err != nil {
		return fmt.Errorf("%w: %w", errKey, err)
	}
	sender := call.keySender(m)
	pck, err := m.Open(me, sender, mikey.PCK, time.Now())
	if err != nil {
		return fmt.Errorf("%w: %w", errKey, err)
	}
	// The same key in another call would repeat our nonces.
	if !call.client.noteKey(pck.ID) {
		return fmt.Errorf("%w: it has been used before", errKey)
	}
	call.state.Peer = sender
	return call.setKeys(privateKeys(pck, false), bytes.Clone(message))
}

// keySender returns who must have signed a message: the other user, or while
// that is not known, one of those who were called.
func (call *Call) keySender(m *mikey.Message) string {
	if call.state.Peer != "" {
		return call.state.Peer
	}
	if call.request.ToAlias {
		return m.Initiator
	}
	for _, uri := range call.request.To {
		if user := sipstack.Identity(uri); m.From(call.client.cfg.Keys.Identity, user) {
			return user
		}
	}
	return ""
}

// noteKey reports whether a private call key is new. One is remembered until
// its message is too old to be opened.
func (c *Client) noteKey(id mikey.KeyID) bool {
	for old, at := range c.callKeys {
		if time.Since(at) > 2*mikey.MaxSkew {
			delete(c.callKeys, old)
		}
	}
	_, used := c.callKeys[id]
	c.callKeys[id] = time.Now()
	return !used
}

// useGroupKey keys the call with its group's master key.
func (call *Call) useGroupKey() error {
	me, group := call.client.cfg.Keys.Identity, call.state.Group
	var (
		gmk  mikey.Key
		held bool
	)
	if me != nil {
		gmk, held = mikey.GroupKey(me, group)
	}
	if !held {
		return fmt.Errorf("this client has no key for the speech of %.80s", group)
	}
	return call.setKeys(handset.SpeechKeys{
		Own: handset.Master(gmk.Group(me.URI)), Group: true,
		Sender: func(mki []byte) (handset.Master, bool) {
			sender := handset.Master(gmk.GroupOf(mikey.KeyID(binary.BigEndian.Uint32(mki[4:]))))
			return sender, bytes.Equal(mki, sender.MKI)
		},
	}, nil)
}

// checkKeyed makes sure that speech which must be protected will be.
func (call *Call) checkKeyed() error {
	switch {
	case !call.secure || call.keys != nil:
		return nil
	case call.state.Group != "":
		return call.useGroupKey()
	}
	return fmt.Errorf("%w: none came", errKey)
}

// keyOffer keys a call of ours, and returns the I_MESSAGE for its offer. That of
// a first-to-answer call comes in the answer, and an alias has no keys of its own.
func (call *Call) keyOffer() ([]byte, error) {
	switch {
	case !call.secure || call.state.Type == mcxml.FirstToAnswer || call.state.Group == "" && call.state.Peer == "":
		return nil, nil
	case call.state.Group != "":
		return nil, call.useGroupKey()
	}
	return call.giveKey()
}

// keyInvitation keys a call to us from its offer, as far as that can be done
// before the user answers (TS 24.379 clause 11.1.1.2.1.2).
func (call *Call) keyInvitation() error {
	offer, keys := call.media.peer, call.client.cfg.Keys
	if call.secure = offer.Secure; call.session != nil {
		call.secure = call.media.own.Secure
	}
	if err := call.takeKey(offer.Key); err != nil {
		return err
	}
	switch {
	case keys.Speech && !call.secure:
		return errors.New("this client takes only calls that are protected end to end")
	case call.secure && keys.Identity == nil:
		return errors.New("this client has no keys for SRTP")
	case call.state.Type == mcxml.FirstToAnswer, call.session != nil && call.state.Group == "": // Connect may bring it
		return nil
	}
	return call.checkKeyed()
}

func keyFailure(err error) error { return fmt.Errorf("%w (%w)", Released(mcxml.KeyFailure), err) }

// leaveForKey releases a call whose key is missing or not authentic.
func (call *Call) leaveForKey(err error) {
	call.leave(keyFailure(err), mcxml.Info{ReleaseReason: mcxml.KeyFailure}.Part())
}

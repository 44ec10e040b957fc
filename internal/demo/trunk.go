package demo

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"github.com/pion/rtp"

	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts"
)

const tickInterval = 20 * time.Millisecond

// trunk is a simulated controlling function: a floor control server for each
// conversation, all on one audio port and one control port.
type trunk struct {
	sockets *handset.Sockets
	stop    chan struct{}
	ticking sync.WaitGroup

	mu      sync.Mutex // guards the rest
	servers map[int]*conversation
	legs    map[floor.MemberID]trunkLeg // a member's number is our floor SSRC on its leg
	talking map[floor.SSRC]grant
	out     floor.Output
	err     error // the first failure to send
}

type conversation struct {
	*floor.Server
	members []floor.MemberID
}

type trunkLeg struct {
	*conversation
	proxy handset.Session
}

type grant struct {
	*conversation
	talker floor.Talker
}

func newTrunk(host *hosts.Host, ip netip.Addr) (*trunk, error) {
	sockets, err := handset.Listen(host, ip)
	if err != nil {
		return nil, err
	}
	t := &trunk{sockets: sockets, stop: make(chan struct{}),
		servers: map[int]*conversation{}, legs: map[floor.MemberID]trunkLeg{}, talking: map[floor.SSRC]grant{}}
	sockets.Serve(t.onSpeech, t.onMessage)
	t.ticking.Go(t.tick)
	return t, nil
}

func (t *trunk) close() {
	close(t.stop)
	t.ticking.Wait()
	t.sockets.Close()
}

func (t *trunk) failure() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.err
}

func (t *trunk) join(number int, user string, own floor.SSRC, proxy handset.Session) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.servers[number] == nil {
		server, err := floor.NewServer(floor.Policy{}, rand.Uint32)
		if err != nil {
			return err
		}
		t.servers[number] = &conversation{Server: server}
	}
	c, id := t.servers[number], floor.MemberID(own)
	c.members, t.legs[id] = append(c.members, id), trunkLeg{c, proxy}
	c.Join(&t.out, time.Now(), id, floor.Member{User: user, Acks: true}, floor.Implicit{})
	t.flush(c)
	return nil
}

func (t *trunk) onMessage(m floor.Message) {
	t.mu.Lock()
	defer t.mu.Unlock()
	id := floor.MemberID(m.SSRC())
	if leg, ok := t.legs[id]; ok {
		_ = leg.Receive(&t.out, time.Now(), id, m) // a handset that is owed an answer notices
		t.flush(leg.conversation)
	}
}

func (t *trunk) onSpeech(packet []byte) {
	var header rtp.Header
	if _, err := header.Unmarshal(packet); err != nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	g, ok := t.talking[floor.SSRC(header.SSRC)]
	if !ok {
		return
	}
	now := time.Now()
	g.Heard(g.talker.SSRC, now, now)
	for _, id := range g.members {
		if g.Hears(id, g.talker) {
			t.err = cmp.Or(t.err, t.sockets.SendSpeech(t.legs[id].proxy, packet))
		}
	}
}

func (t *trunk) tick() {
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	for {
		select {
		case <-t.stop:
			return
		case <-ticker.C:
		}
		t.mu.Lock()
		for _, c := range t.servers {
			c.Tick(&t.out, time.Now())
			t.flush(c)
		}
		t.mu.Unlock()
	}
}

// flush carries out what a conversation's server has asked for.
func (t *trunk) flush(c *conversation) {
	if t.out.Rerouted {
		maps.DeleteFunc(t.talking, func(_ floor.SSRC, g grant) bool { return g.conversation == c })
		for _, talker := range c.AppendTalkers(nil) {
			t.talking[talker.SSRC] = grant{c, talker}
		}
	}
	for _, p := range t.out.Packets {
		t.err = cmp.Or(t.err, t.sockets.SendMessage(t.legs[p.To].proxy, p.Message))
	}
	t.out.Reset()
}

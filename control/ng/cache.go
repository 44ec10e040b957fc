package ng

import (
	"bytes"
	"hash/maphash"
	"net/netip"
	"time"
)

// A reply is kept for one to two periods. Under a load that would overrun the
// size, the periods are shorter.
const (
	cachePeriod = 30 * time.Second
	cacheSize   = 16 << 20 // bytes in one period
	entrySize   = 96       // what an entry takes besides its reply
)

// cache has the latest replies, so that a request that is sent again is not run again.
type cache struct {
	seeds        [2]maphash.Seed
	fresh, stale map[cacheKey]cached
	size         int // of fresh
}

// cacheKey stands for the sender and the whole datagram. The cookie alone would
// not do, since two SIP servers may count alike.
type cacheKey [2]uint64

type cached struct {
	command command
	bytes   []byte
}

func newCache() cache {
	return cache{seeds: [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}, fresh: map[cacheKey]cached{}}
}

func (c *cache) key(datagram []byte, from netip.AddrPort) (key cacheKey) {
	type origin struct {
		addr [16]byte
		port uint16
		sum  uint64
	}
	for i, seed := range c.seeds {
		key[i] = maphash.Comparable(seed, origin{from.Addr().As16(), from.Port(), maphash.Bytes(seed, datagram)})
	}
	return key
}

func (c *cache) get(key cacheKey) (cached, bool) {
	old, ok := c.fresh[key]
	if !ok {
		old, ok = c.stale[key]
	}
	return old, ok
}

// put returns the copy that it keeps.
func (c *cache) put(key cacheKey, cmd command, reply []byte) []byte {
	reply = bytes.Clone(reply)
	if c.size+cap(reply)+entrySize > cacheSize {
		c.age()
	}
	c.fresh[key] = cached{cmd, reply}
	c.size += cap(reply) + entrySize
	return reply
}

func (c *cache) age() { c.fresh, c.stale, c.size = map[cacheKey]cached{}, c.fresh, 0 }

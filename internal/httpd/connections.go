package httpd

import (
	"container/list"
	"crypto/tls"
	"net"
	"net/http"
	"sync"
)

// connections keeps their number within a limit. The one that has waited longest
// for a request makes room for a newcomer: if the listener stopped accepting,
// silent strangers could shut out the controller and the health check.
type connections struct {
	limit int

	mu      sync.Mutex
	all     places
	waiting list.List // of net.Conn, the longest wait first
}

// places says where each connection waits: nil during a request.
type places map[net.Conn]*list.Element

func (c *connections) track(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	place, known := c.all[conn]
	if place != nil {
		c.waiting.Remove(place)
	}
	switch {
	case state == http.StateNew, known && state == http.StateIdle:
		c.all[conn] = c.waiting.PushBack(conn)
	case known && state == http.StateActive:
		c.all[conn] = nil
	default:
		delete(c.all, conn)
	}
	if len(c.all) > c.limit {
		oldest := c.waiting.Remove(c.waiting.Front()).(net.Conn) // the newcomer, if all others are busy
		delete(c.all, oldest)
		cut(oldest)
	}
}

func (c *connections) count() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.all)
}

// busy returns how many requests are under way.
func (c *connections) busy() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.all) - c.waiting.Len()
}

// cutBusy breaks off every request that is under way.
func (c *connections) cutBusy() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for conn, place := range c.all {
		if place == nil {
			cut(conn)
		}
	}
}

// cut closes a connection without TLS's farewell, which may block.
func cut(conn net.Conn) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	_ = conn.Close()
}

// Package ngtest is a client of the ng protocol for tests. It shares no code
// with the server, whose replies it reads strictly.
package ngtest

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Dict is a message, or a dictionary in one. Its values are of type string,
// int, []string, []any or Dict.
type Dict map[string]any

// Get follows keys and, in lists, indexes. It returns nil for what is not there.
func (d Dict) Get(path ...string) any {
	var at any = d
	for _, step := range path {
		switch v := at.(type) {
		case Dict:
			at = v[step]
		case []any:
			i, err := strconv.Atoi(step)
			if err != nil || i >= len(v) {
				return nil
			}
			at = v[i]
		default:
			return nil
		}
	}
	return at
}

// Text returns a string that Get finds, or "".
func (d Dict) Text(path ...string) string {
	s, _ := d.Get(path...).(string)
	return s
}

// Encode returns a value in bencode.
func Encode(value any) string {
	var b strings.Builder
	switch v := value.(type) {
	case string:
		return fmt.Sprintf("%d:%s", len(v), v)
	case int:
		return fmt.Sprintf("i%de", v)
	case []string:
		for _, s := range v {
			b.WriteString(Encode(s))
		}
	case []any:
		for _, item := range v {
			b.WriteString(Encode(item))
		}
	case Dict:
		for _, key := range slices.Sorted(maps.Keys(v)) {
			b.WriteString(Encode(key) + Encode(v[key]))
		}
		return "d" + b.String() + "e"
	default:
		panic(fmt.Sprintf("ngtest: bencode has no %T", value))
	}
	return "l" + b.String() + "e"
}

var errBencode = errors.New("not bencode")

// Decode reads a dictionary in bencode.
func Decode(text string) (Dict, error) {
	value, rest, err := decode(text)
	d, ok := value.(Dict)
	if err != nil || !ok || rest != "" {
		return nil, fmt.Errorf("%w: %q", errBencode, text)
	}
	return d, nil
}

func decode(text string) (value any, rest string, err error) {
	if text == "" {
		return nil, "", errBencode
	}
	switch text[0] {
	case 'i':
		digits, rest, _ := strings.Cut(text[1:], "e")
		n, err := strconv.Atoi(digits)
		return n, rest, err
	case 'l', 'd':
		items := []any{}
		for rest = text[1:]; !strings.HasPrefix(rest, "e"); items = append(items, value) {
			if value, rest, err = decode(rest); err != nil {
				return nil, "", err
			}
		}
		if text[0] == 'l' {
			return items, rest[1:], nil
		}
		d := Dict{}
		for pair := range slices.Chunk(items, 2) {
			key, ok := pair[0].(string)
			if !ok || len(pair) < 2 {
				return nil, "", errBencode
			}
			d[key] = pair[1]
		}
		return d, rest[1:], nil
	}
	digits, rest, _ := strings.Cut(text, ":")
	n, err := strconv.Atoi(digits)
	if err != nil || n < 0 || n > len(rest) {
		return nil, "", errBencode
	}
	return rest[:n], rest[n:], nil
}

// Client asks over a connected socket, as the SIP servers' modules do.
type Client struct {
	Conn     net.Conn
	Patience time.Duration
	cookie   int
	buffer   [1 << 16]byte
}

// Exchange sends a cookie and a body, and returns the body of the reply.
func (c *Client) Exchange(cookie, body string) (string, error) {
	if err := c.Conn.SetDeadline(time.Now().Add(c.Patience)); err != nil {
		return "", err
	}
	if _, err := c.Conn.Write([]byte(cookie + " " + body)); err != nil {
		return "", err
	}
	for {
		n, err := c.Conn.Read(c.buffer[:])
		if err != nil {
			return "", err
		}
		if reply, ok := strings.CutPrefix(string(c.buffer[:n]), cookie+" "); ok {
			return reply, nil
		}
	}
}

// Ask sends a request under a new cookie.
func (c *Client) Ask(request Dict) (Dict, error) {
	c.cookie++
	reply, err := c.Exchange("0_1_"+strconv.Itoa(c.cookie), Encode(request))
	if err != nil {
		return nil, err
	}
	return Decode(reply)
}

package ng

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
)

const (
	maxDepth = 16 // of lists and dictionaries; requests in use have 3
	maxKey   = 64 // bytes; no longer key means anything
)

var errTooDeep = fmt.Errorf("nested more than %d deep", maxDepth)

// field is one string or number of a request. Every way to write an option
// comes down to fields: {"codec": {"strip": ["a", "b"]}} is codec-strip twice.
type field struct{ key, value string }

// decode appends the fields of a dictionary, in their order.
func decode(fields []field, text string) ([]field, error) {
	var err error
	switch {
	case isJSON(text):
		if fields, err = decodeJSON(fields, text); err != nil {
			err = fmt.Errorf("malformed JSON: %w", err)
		}
	case strings.HasPrefix(text, "d"):
		b := bencode{text: text, fields: fields}
		if err = b.value("", 0); err == nil && strings.Trim(text[b.at:], " \t\r\n\x00") != "" {
			err = errors.New("text follows the dictionary")
		}
		if fields = b.fields; err != nil {
			err = fmt.Errorf("malformed bencode at byte %d: %w", b.at, err)
		}
	default:
		err = errors.New("the cookie is not followed by a dictionary, in bencode or JSON")
	}
	return fields, err
}

func isJSON(text string) bool { return strings.HasPrefix(text, "{") }

// normal is the one spelling of a name: lower case, with hyphens for spaces and underscores.
func normal(name string) string {
	var changed []byte // most names are normal already
	for i := range len(name) {
		c := name[i]
		switch {
		case c == ' ' || c == '_':
			c = '-'
		case 'A' <= c && c <= 'Z':
			c += 'a' - 'A'
		default:
			continue
		}
		if changed == nil {
			changed = []byte(name)
		}
		changed[i] = c
	}
	if changed == nil {
		return name
	}
	return string(changed)
}

func subkey(outer, name string) string {
	switch {
	case len(outer)+len(name) > maxKey:
		return "?"
	case outer == "":
		return normal(name)
	}
	return outer + "-" + normal(name)
}

// bencode reads keys in any order, which BitTorrent's decoders do not.
type bencode struct {
	text   string
	at     int
	fields []field
}

func (b *bencode) value(key string, depth int) error {
	if b.at == len(b.text) {
		return io.ErrUnexpectedEOF
	}
	var (
		value string
		err   error
	)
	switch kind := b.text[b.at]; kind {
	case 'd', 'l':
		return b.container(key, kind == 'd', depth+1)
	case 'i':
		value, err = b.integer()
	default:
		value, err = b.string()
	}
	b.fields = append(b.fields, field{key, value})
	return err
}

func (b *bencode) container(outer string, keyed bool, depth int) error {
	if depth > maxDepth {
		return errTooDeep
	}
	for b.at++; !strings.HasPrefix(b.text[b.at:], "e"); {
		key := outer
		if keyed {
			name, err := b.string()
			if err != nil {
				return err
			}
			key = subkey(outer, name)
		}
		if err := b.value(key, depth); err != nil {
			return err
		}
	}
	b.at++
	return nil
}

func (b *bencode) integer() (string, error) {
	digits, _, ended := strings.Cut(b.text[b.at+1:], "e")
	if _, err := strconv.ParseInt(digits, 10, 64); err != nil || !ended {
		return "", errors.New("not an integer of 64 bits")
	}
	b.at += len(digits) + len("ie")
	return digits, nil
}

func (b *bencode) string() (string, error) {
	if b.at == len(b.text) {
		return "", io.ErrUnexpectedEOF
	}
	digits, rest, _ := strings.Cut(b.text[b.at:], ":")
	size, err := strconv.ParseUint(digits, 10, 31)
	switch {
	case err != nil:
		return "", errors.New("a string must begin with its length and a colon")
	case int(size) > len(rest) || len(digits) == len(b.text)-b.at:
		return "", fmt.Errorf("a string of %d bytes runs past the end", size)
	}
	b.at += len(digits) + len(":") + int(size)
	return rest[:size], nil
}

// jsonReader goes by tokens, so that fields keep their order and depth has a limit.
type jsonReader struct {
	*json.Decoder
	fields []field
}

func decodeJSON(fields []field, text string) ([]field, error) {
	j := jsonReader{json.NewDecoder(strings.NewReader(text)), fields}
	j.UseNumber()
	err := j.value("", 0)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if err == nil && strings.Trim(text[j.InputOffset():], " \t\r\n\x00") != "" {
		err = errors.New("text follows the object")
	}
	return j.fields, err
}

func (j *jsonReader) value(key string, depth int) error {
	token, err := j.Token()
	switch v := token.(type) {
	case json.Delim:
		return j.container(key, v == '{', depth+1)
	case string:
		j.fields = append(j.fields, field{key, v})
	case json.Number:
		j.fields = append(j.fields, field{key, v.String()})
	case bool:
		j.fields = append(j.fields, field{key, strconv.FormatBool(v)})
	}
	return err
}

func (j *jsonReader) container(outer string, keyed bool, depth int) error {
	if depth > maxDepth {
		return errTooDeep
	}
	for j.More() {
		key := outer
		if keyed {
			token, err := j.Token()
			if err != nil {
				return err
			}
			name, _ := token.(string) // the decoder allows no other key
			key = subkey(outer, name)
		}
		if err := j.value(key, depth); err != nil {
			return err
		}
	}
	_, err := j.Token()
	return err
}

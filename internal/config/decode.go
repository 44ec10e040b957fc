package config

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// maxValues bounds a section, which YAML aliases could make endless.
const maxValues = 8 << 20

// Section reads an entry into a struct whose json tags name its keys, so that
// types of the control API are spelt here as they are there. A fault is
// reported with its line and its path.
func Section[T any](f *File, e Entry) (T, error) {
	var section T
	d := decoder{file: f, fields: map[reflect.Type]map[string][]int{}}
	err := d.decode(e.Text, e.Value, reflect.ValueOf(&section).Elem())
	return section, err
}

type decoder struct {
	file   *File
	values int
	fields map[reflect.Type]map[string][]int
}

func (d *decoder) errorf(path string, n *yaml.Node, format string, args ...any) error {
	return d.file.Errorf(Entry{Text: path, Line: n.Line}, format, args...)
}

func (d *decoder) decode(path string, n *yaml.Node, v reflect.Value) error {
	if d.values++; d.values > maxValues {
		return d.errorf(path, n, "the section holds more than %d values", maxValues)
	}
	if n = resolve(n); isNull(n) {
		return nil
	}
	switch v.Kind() {
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		return d.decode(path, n, v.Elem())
	case reflect.Struct, reflect.Map:
		return d.mapping(path, n, v, 0)
	case reflect.Slice:
		items := n.Content
		if n.Kind != yaml.SequenceNode {
			items = []*yaml.Node{n} // a list of one needs no brackets
		}
		v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
		for i, item := range items {
			if err := d.decode(path+"["+strconv.Itoa(i)+"]", item, v.Index(i)); err != nil {
				return err
			}
		}
		return nil
	}
	if n.Kind != yaml.ScalarNode {
		return d.errorf(path, n, "expected a plain value; put it in quotes")
	}
	if problem := setScalar(v, strings.TrimSpace(n.Value)); problem != "" {
		return d.errorf(path, n, "%q is not %s", n.Value, problem)
	}
	return nil
}

// setScalar returns what the text should have been, if it is not.
func setScalar(v reflect.Value, text string) string {
	switch {
	case v.Kind() == reflect.String:
		v.SetString(text)
	case v.Kind() == reflect.Bool:
		b, known := map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}[strings.ToLower(text)]
		if v.SetBool(b); !known {
			return "true or false"
		}
	case v.CanUint():
		n, err := strconv.ParseUint(text, 10, v.Type().Bits())
		if v.SetUint(n); err != nil {
			return fmt.Sprintf("a number from 0 to %d", ^uint64(0)>>(64-v.Type().Bits()))
		}
	default:
		n, err := strconv.ParseInt(text, 10, v.Type().Bits())
		if v.SetInt(n); err != nil {
			return "a whole number"
		}
	}
	return ""
}

// mapping fills a struct or a map. merges counts the "<<" keys that led here.
func (d *decoder) mapping(path string, n *yaml.Node, v reflect.Value, merges int) error {
	if n.Kind != yaml.MappingNode || merges > 8 {
		return d.errorf(path, n, `expected lines of the form "key: value"`)
	}
	for i := 0; i < len(n.Content); i += 2 { // first, so that the mapping's own keys win
		if n.Content[i].ShortTag() == "!!merge" {
			if err := d.mapping(path, resolve(n.Content[i+1]), v, merges+1); err != nil {
				return err
			}
		}
	}
	seen := map[string]int{}
	for i := 0; i < len(n.Content); i += 2 {
		key := n.Content[i]
		name, place := strings.ReplaceAll(key.Value, "-", "_"), path+"."+key.Value
		if line, twice := seen[name]; twice {
			return d.errorf(place, key, "it is already set on line %d", line)
		}
		if seen[name] = key.Line; key.ShortTag() == "!!merge" {
			continue
		}
		if v.Kind() == reflect.Map {
			if v.IsNil() {
				v.Set(reflect.MakeMap(v.Type()))
			}
			value := reflect.New(v.Type().Elem()).Elem()
			if err := d.decode(place, n.Content[i+1], value); err != nil {
				return err
			}
			v.SetMapIndex(reflect.ValueOf(key.Value).Convert(v.Type().Key()), value)
			continue
		}
		fields := d.fieldsOf(v.Type())
		if fields[name] == nil {
			return d.errorf(place, key, "unknown; the keys here are %s", strings.Join(slices.Sorted(maps.Keys(fields)), ", "))
		}
		if err := d.decode(place, n.Content[i+1], v.FieldByIndex(fields[name])); err != nil {
			return err
		}
	}
	return nil
}

func (d *decoder) fieldsOf(t reflect.Type) map[string][]int {
	if d.fields[t] == nil {
		d.fields[t] = map[string][]int{}
		for _, field := range reflect.VisibleFields(t) {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" {
				d.fields[t][name] = field.Index
			}
		}
	}
	return d.fields[t]
}

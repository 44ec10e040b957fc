package floor

// Location is a talker's whereabouts as coded in §8.2.3.21: a type octet, then
// that type's value. Floor control passes it on without interpreting it.
type Location []byte

// locationSizes gives the size of each type with its type octet: not provided,
// ECGI, tracking area, PLMN, MBMS service area, MBSFN area, coordinates.
var locationSizes = [...]int{1, 8, 6, 4, 3, 2, 7}

var notProvided = Location{0}

// size returns how long a location of this type is, or 0 if that is not known.
func (l Location) size() int {
	if len(l) == 0 || int(l[0]) >= len(locationSizes) {
		return 0
	}
	return locationSizes[l[0]]
}

// Location returns the Location field.
func (m Message) Location() (Location, bool) {
	v, _ := m.field(MCPT, fieldLocation)
	if len(v) == 0 || len(v) < Location(v).size() {
		return nil, false
	}
	return v, true
}

// Locations is a list of locations within a message.
type Locations struct {
	count int
	items Location // back to back
}

// Len returns the number of locations.
func (l Locations) Len() int { return l.count }

// At returns location i, or nil if i is out of range.
func (l Locations) At(i int) Location {
	if i < 0 || i >= l.count {
		return nil
	}
	items := l.items
	for range i {
		items = items[items.size():]
	}
	if size := items.size(); size > 0 {
		return items[:size]
	}
	return items
}

// Locations returns List of Locations. Entries carry no length, so a type of
// unknown size can be read only in the last place.
func (m Message) Locations() (Locations, bool) {
	v, _ := m.field(MCPT, fieldLocations)
	if len(v) == 0 {
		return Locations{}, false
	}
	items := Location(v[1:])
	for left := v[0]; left > 0; left-- {
		size := items.size()
		if len(items) == 0 || size > len(items) || size == 0 && left > 1 {
			return Locations{}, false
		}
		items = items[size:]
	}
	return Locations{int(v[0]), v[1:]}, true
}

// Location adds Location. An empty one is written as "not provided".
func (b Builder) Location(l Location) Builder {
	if len(l) == 0 {
		l = notProvided
	}
	return b.Field(fieldLocation, l)
}

// Locations adds List of Locations. An entry that a reader could not step over
// is written as "not provided".
func (b Builder) Locations(list ...Location) Builder {
	b = b.open(fieldLocations)
	b.buf = append(b.buf, byte(len(list)))
	for i, l := range list {
		size := l.size()
		if len(l) == 0 || size != len(l) && (size > 0 || i < len(list)-1) {
			l = notProvided
		}
		b.buf = append(b.buf, l...)
	}
	return b.close()
}

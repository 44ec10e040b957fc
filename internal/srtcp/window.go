package srtcp

// Window remembers the last 64 indexes of one SSRC (RFC 3711 section 3.3.2).
// The zero value is empty.
type Window struct {
	Top  Index  // the highest index accepted
	Seen uint64 // bit n stands for Top-n
}

// Accept reports whether an index is new, and records it. One that is too old
// to tell is refused. Call it only for a packet that Open has passed.
func (w *Window) Accept(index Index) bool {
	if index > w.Top {
		w.Top, w.Seen = index, w.Seen<<(index-w.Top)|1
		return true
	}
	bit := uint64(1) << (w.Top - index)
	if bit == 0 || w.Seen&bit != 0 {
		return false
	}
	w.Seen |= bit
	return true
}

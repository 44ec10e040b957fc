package sakke

import (
	"encoding/binary"
	"math/big"
	"math/bits"
)

const (
	limbs     = 16
	fieldSize = 8 * limbs // bytes
)

// element is a number modulo p in Montgomery form, least significant limb
// first. Its arithmetic has no branch or index that depends on a value, which
// math/big cannot promise. The inner loops touch only their callers' copies,
// and are hidden from the race detector, which slows them many times over.
type element [limbs]uint64

var (
	radix    = new(big.Int).Lsh(big.NewInt(1), 8*fieldSize)
	modulus  = limbsOf(prime.Bytes())
	negInv   = -new(big.Int).ModInverse(prime, radix).Uint64() // -1/p modulo 2^64
	radixSq  = limbsOf(new(big.Int).Exp(radix, big.NewInt(2), prime).FillBytes(make([]byte, fieldSize)))
	one      = element{1}.mul(radixSq)
	inverter = new(big.Int).Sub(prime, big.NewInt(2))
)

func limbsOf(b []byte) (x element) {
	for i := range x {
		x[i] = binary.BigEndian.Uint64(b[fieldSize-8*(i+1):])
	}
	return x
}

// parseElement reads fieldSize bytes, and reports whether they are below p.
func parseElement(b []byte) (element, bool) {
	x := limbsOf(b)
	reduced := x
	reduced.reduce(0)
	return reduced.mul(radixSq), reduced == x
}

func (x element) bytes() []byte {
	x = x.mul(element{1})
	b := make([]byte, 0, fieldSize)
	for i := range x {
		b = binary.BigEndian.AppendUint64(b, x[limbs-1-i])
	}
	return b
}

// take sets x to y if bit is 1, and leaves it if bit is 0.
//
//go:norace
func (x *element) take(y *element, bit uint64) {
	for i := range x {
		x[i] ^= -bit & (x[i] ^ y[i])
	}
}

// zero returns 1 if x is zero, else 0.
func (x element) zero() uint64 {
	var all uint64
	for _, limb := range x {
		all |= limb
	}
	return 1 ^ (all|-all)>>63
}

// reduce brings a number below 2p, whose top bit is carry, below p.
//
//go:norace
func (x *element) reduce(carry uint64) {
	var (
		less   element
		borrow uint64
	)
	for i := range x {
		less[i], borrow = bits.Sub64(x[i], modulus[i], borrow)
	}
	x.take(&less, carry|(borrow^1))
}

//go:norace
func (x element) add(y element) element {
	var carry uint64
	for i := range x {
		x[i], carry = bits.Add64(x[i], y[i], carry)
	}
	x.reduce(carry)
	return x
}

//go:norace
func (x element) sub(y element) element {
	var borrow, carry uint64
	for i := range x {
		x[i], borrow = bits.Sub64(x[i], y[i], borrow)
	}
	for i := range x {
		x[i], carry = bits.Add64(x[i], modulus[i]&-borrow, carry)
	}
	return x
}

func (x element) twice() element  { return x.add(x) }
func (x element) thrice() element { return x.add(x).add(x) }
func (x element) square() element { return x.mul(x) }

//go:norace
func (x element) mul(y element) element {
	var (
		wide  [2 * limbs]uint64
		carry uint64
	)
	for i := range limbs {
		row := (*element)(wide[i:])
		high := row.addProduct(&x, y[i])
		wide[i+limbs], carry = bits.Add64(high, row.addProduct(&modulus, row[0]*negInv), carry)
	}
	z := element(wide[limbs:])
	z.reduce(carry)
	return z
}

// addProduct adds y times n to x, and returns the limb that overflows. Four
// limbs a turn let the additions run as chains of carries.
//
//go:norace
func (x *element) addProduct(y *element, n uint64) (over uint64) {
	for i := 0; i <= limbs-4; i += 4 {
		h0, l0 := bits.Mul64(y[i], n)
		h1, l1 := bits.Mul64(y[i+1], n)
		h2, l2 := bits.Mul64(y[i+2], n)
		h3, l3 := bits.Mul64(y[i+3], n)
		l0, c := bits.Add64(l0, over, 0)
		l1, c = bits.Add64(l1, h0, c)
		l2, c = bits.Add64(l2, h1, c)
		l3, c = bits.Add64(l3, h2, c)
		h3, _ = bits.Add64(h3, 0, c)
		x[i], c = bits.Add64(x[i], l0, 0)
		x[i+1], c = bits.Add64(x[i+1], l1, c)
		x[i+2], c = bits.Add64(x[i+2], l2, c)
		x[i+3], c = bits.Add64(x[i+3], l3, c)
		over, _ = bits.Add64(h3, 0, c)
	}
	return over
}

// inverse follows Fermat, and maps zero to zero.
func (x element) inverse() element {
	z := one
	for i := inverter.BitLen() - 1; i >= 0; i-- {
		if z = z.square(); inverter.Bit(i) == 1 {
			z = z.mul(x)
		}
	}
	return z
}

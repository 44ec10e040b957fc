package sakke

import "math/big"

// value is re + i·im, where i² = -1. Values that differ by a real factor count
// as one (RFC 6508 section 2.1), so the pairing may drop its denominators.
type value struct{ re, im element }

func (v value) twice() value {
	return value{v.re.add(v.im).mul(v.re.sub(v.im)), v.re.mul(v.im).twice()}
}

// plus is the group's operation: multiplication.
func (v value) plus(w value) value {
	re, im := v.re.mul(w.re), v.im.mul(w.im)
	return value{re.sub(im), v.re.add(v.im).mul(w.re.add(w.im)).sub(re).sub(im)}
}

func (v value) or(w value, bit uint64) value {
	v.re.take(&w.re, bit)
	v.im.take(&w.im, bit)
	return v
}

// ratio is the one number that represents v.
func (v value) ratio() element { return v.im.mul(v.re.inverse()) }

// power raises a value that is given by its ratio.
func power(ratio element, n []byte) element {
	return repeat(value{re: one}, value{one, ratio}, n).ratio()
}

// pair is the Tate-Lichtenbaum pairing of RFC 6508 section 3.2, for points
// whose z is one. It walks order-1 in signed digits, which saves a third of
// the additions: digit i-1 of n is bit i of 3n less bit i of n.
//
// The walk ends at -r only if r has the prime order, and ok says so. Once a
// step meets a case that it cannot handle, z stays zero.
func pair(r, q point) (ratio element, ok bool) {
	n := new(big.Int).Sub(order, big.NewInt(1))
	n3 := new(big.Int).Mul(n, big.NewInt(3))
	v, c, span := value{re: one}, r, q.x.add(r.x)
	for i := n3.BitLen() - 2; i > 0; i-- {
		zz := c.z.square()
		next, slope := c.tangent()
		v = v.twice().plus(value{slope.mul(q.x.mul(zz).add(c.x)).sub(c.y.square().twice()), q.y.mul(next.z).mul(zz)})
		c = next
		if n3.Bit(i) != n.Bit(i) {
			term := r
			if n.Bit(i) == 1 {
				term.y = element{}.sub(r.y)
			}
			c, slope = c.chord(term)
			v = v.plus(value{slope.mul(span).sub(term.y.mul(c.z)), q.y.mul(c.z)})
		}
	}
	zz := c.z.square()
	ok = c.z.zero() == 0 && c.x == r.x.mul(zz) && c.y.add(r.y.mul(zz).mul(c.z)).zero() == 1
	return v.twice().twice().ratio(), ok
}

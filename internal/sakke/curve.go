package sakke

import (
	"crypto/subtle"
	"errors"
	"math/big"
	"slices"
)

// Parameter set 1 (RFC 6509 appendix A): the curve y² = x³ - 3x modulo prime,
// which has 4·order points.
var (
	prime = number("997ABB1F0A563FDA65C61198DAD0657A416C0CE19CB48261BE9AE358B3E01A2E" +
		"F40AAB27E2FC0F1B228730D531A59CB0E791B39FF7C88A19356D27F4A666A6D0" +
		"E26C6487326B4CD4512AC5CD65681CE1B6AFF4A831852A82A7CF3C521C3C09AA" +
		"9F94D6AF56971F1FFCE3E82389857DB080C5DF10AC7ACE87666D807AFEA85FEB")
	order = new(big.Int).Rsh(new(big.Int).Add(prime, big.NewInt(1)), 2)
	base  = point{
		constant("53FC09EE332C29AD0A7990053ED9B52A2B1A2FD60AEC69C698B2F204B6FF7CBF" +
			"B5EDB6C0F6CE2308AB10DB9030B09E1043D5F22CDB9DFA55718BD9E7406CE890" +
			"9760AF765DD5BCCB337C86548B72F2E1A702C3397A60DE74A7C1514DBA66910D" +
			"D5CFB4CC80728D87EE9163A5B63F73EC80EC46C4967E0979880DC8ABEAE63895"),
		constant("0A8249063F6009F1F9F1F0533634A135D3E82016029906963D778D821E141178" +
			"F5EA69F4654EC2B9E7F7F5E5F0DE55F66B598CCF9A140B2E416CFF0CA9E032B9" +
			"70DAE117AD547C6CCAD696B5B7652FE0AC6F1E80164AA989492D979FC5A4D5F2" +
			"13515AD7E9CB99A980BDAD5AD5BB4636ADB9B5706A67DCDE75573FD71BEF16D7"),
		one,
	}
	// basePaired is g, the pairing of base with itself.
	basePaired = constant("66FC2A432B6EA392148F15867D623068C6A87BD1FB94C41E27FABE658E015A87" +
		"371E94744C96FEDA449AE9563F8BC446CBFDA85D5D00EF577072DA8F541721BE" +
		"EE0FAED1828EAB90B99DFB0138C7843355DF0460B4A9FD74B4F1A32BCAFA1FFA" +
		"D682C033A7942BCCE3720F20B9B7B0403C8CAE87B7A0042ACDE0FAB36461EA46")
)

func number(hex string) *big.Int {
	n, _ := new(big.Int).SetString(hex, 16)
	return n
}

func constant(hex string) element {
	x, _ := parseElement(number(hex).Bytes())
	return x
}

const pointSize = 1 + 2*fieldSize

// ErrPoint reports bytes that are no point of the right curve.
var ErrPoint = errors.New("not a point on the curve")

// point stands for (x/z², y/z³). With z zero it is the point at infinity.
type point struct{ x, y, z element }

func parsePoint(b []byte) (point, error) {
	if len(b) != pointSize || b[0] != 4 {
		return point{}, ErrPoint
	}
	x, xOK := parseElement(b[1:])
	y, yOK := parseElement(b[1+fieldSize:])
	if !xOK || !yOK || y.square() != x.square().mul(x).sub(x.thrice()) {
		return point{}, ErrPoint
	}
	return point{x, y, one}, nil
}

func (p point) bytes() []byte {
	inv := p.z.inverse()
	inv2 := inv.square()
	return slices.Concat([]byte{4}, p.x.mul(inv2).bytes(), p.y.mul(inv2).mul(inv).bytes())
}

// tangent returns 2p, and the slope of the tangent at p times the z of 2p.
func (p point) tangent() (sum point, slope element) {
	zz, yy2 := p.z.square(), p.y.square().twice()
	slope = p.x.sub(zz).mul(p.x.add(zz)).thrice()
	s := p.x.mul(yy2).twice()
	sum.x = slope.square().sub(s.twice())
	sum.y = slope.mul(s.sub(sum.x)).sub(yy2.square().twice())
	sum.z = p.y.mul(p.z).twice()
	return sum, slope
}

// chord returns p+q, and the slope of the line through them times the z of
// the sum. The points must differ, and neither may be at infinity.
func (p point) chord(q point) (sum point, slope element) {
	pzz, qzz := p.z.square(), q.z.square()
	u, s := p.x.mul(qzz), p.y.mul(qzz).mul(q.z)
	h := q.x.mul(pzz).sub(u)
	slope = q.y.mul(pzz).mul(p.z).sub(s)
	hh := h.square()
	hhh, v := hh.mul(h), hh.mul(u)
	sum.x = slope.square().sub(hhh).sub(v.twice())
	sum.y = slope.mul(v.sub(sum.x)).sub(s.mul(hhh))
	sum.z = p.z.mul(q.z).mul(h)
	return sum, slope
}

func (p point) twice() point {
	sum, _ := p.tangent()
	return sum
}

// plus allows infinity, but not a point added to itself.
func (p point) plus(q point) point {
	sum, _ := p.chord(q)
	return sum.or(q, p.z.zero()).or(p, q.z.zero())
}

func (p point) or(q point, bit uint64) point {
	p.x.take(&q.x, bit)
	p.y.take(&q.y, bit)
	p.z.take(&q.z, bit)
	return p
}

// times multiplies by a big-endian number that is no greater than order.
func (p point) times(n []byte) point { return repeat(point{}, p, n) }

// group is what the curve and the pairing's values have in common.
type group[T any] interface {
	twice() T
	plus(T) T
	or(other T, bit uint64) T // other if bit is 1
}

// repeat combines n copies of x, four bits at a time. Its steps depend on the
// length of n alone, and none adds a point of prime order to itself.
func repeat[T group[T]](neutral, x T, n []byte) T {
	table := [16]T{neutral, x}
	for i := 2; i < len(table); i += 2 {
		table[i] = table[i/2].twice()
		table[i+1] = table[i].plus(x)
	}
	sum := neutral
	for _, b := range n {
		for _, digit := range [...]byte{b >> 4, b & 15} {
			term := neutral
			for i := range table {
				term = term.or(table[i], uint64(subtle.ConstantTimeByteEq(byte(i), digit)))
			}
			sum = sum.twice().twice().twice().twice().plus(term)
		}
	}
	return sum
}

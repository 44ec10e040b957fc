package speech

import "math/bits"

// law is one of the two companding laws of ITU-T G.711. Each writes a sample as
// a sign, a three-bit segment and a four-bit step.
type law struct {
	compress func(int16) byte
	expand   func(byte) int16
}

var laws = map[string]*law{PCMA.Name: {compressA, expandA}, PCMU.Name: {compressMu, expandMu}}

func compressA(sample int16) byte {
	sign := byte(0x80)
	if sample < 0 {
		sign, sample = 0, ^sample
	}
	magnitude := uint16(sample) >> 4
	segment := max(0, bits.Len16(magnitude)-4)
	step := byte(magnitude>>max(0, segment-1)) & 0x0f
	return (sign | byte(segment)<<4 | step) ^ 0x55
}

func expandA(code byte) int16 {
	code ^= 0x55
	level := int16(code&0x0f)<<4 + 8
	if segment := code >> 4 & 7; segment > 0 {
		level = (level + 0x100) << (segment - 1)
	}
	if code&0x80 == 0 {
		return -level
	}
	return level
}

// muBias makes every segment of µ-law begin at a power of two.
const muBias = 0x84

func compressMu(sample int16) byte {
	var sign byte
	if sample < 0 {
		sign, sample = 0x80, ^sample
	}
	magnitude := min(uint16(sample)+muBias, 0x7fff)
	segment := bits.Len16(magnitude) - 8
	return ^(sign | byte(segment)<<4 | byte(magnitude>>(segment+3))&0x0f)
}

func expandMu(code byte) int16 {
	code = ^code
	level := (int16(code&0x0f)<<3+muBias)<<(code>>4&7) - muBias
	if code&0x80 != 0 {
		return -level
	}
	return level
}

package main

import (
	"testing"
	"time"
)

func TestNGFlagValues(t *testing.T) {
	const padded = " 10.0.0.7/24"
	for text, want := range map[string]string{
		"10.0.0.7": "10.0.0.7/32", padded: "10.0.0.0/24", "[2001:db8::1]": "2001:db8::1/128", "::/0": "::/0",
		"": "", "10.0.0.0/33": "", "sip.example": "", "::ffff:10.0.0.7": "",
	} {
		var subnet ngSubnet
		if err := subnet.UnmarshalText([]byte(text)); (err != nil) != (want == "") || err == nil && subnet.String() != want {
			t.Errorf("--ng-allow %q gave %v (%v), want %q", text, subnet, err, want)
		}
	}
	const refused = -1
	for text, want := range map[string]time.Duration{"0": 0, "30": 30 * time.Second, "1m": time.Minute, "-1s": refused, "25h": refused, "soon": refused} {
		var delay deleteDelay
		if err := delay.UnmarshalText([]byte(text)); (err != nil) != (want == refused) || err == nil && time.Duration(delay) != want {
			t.Errorf("--ng-delete-delay %q gave %v (%v), want %v", text, time.Duration(delay), err, want)
		}
	}
}

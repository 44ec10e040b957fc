package bench

import (
	"testing"
	"time"

	"mediaproxy/internal/hosts/hoststest"
)

// testSIPFaults shows that a call which is refused counts as failed, with its reason.
func testSIPFaults(t *testing.T, b *lab) {
	sb, err := b.openSwitchboard(t.Context(), hoststest.Pair(t), 4, false)
	check(t, err)
	defer sb.close()
	check(t, sb.phones[3].Logout(t.Context()))
	sb.privateCalls(t.Context(), time.Now())
	refusal := "404 Not Found (141 user unknown to the participating function)"
	if sb.tally.calls != 1 || len(sb.tally.failures) != 1 || sb.tally.failures[refusal] != 1 {
		t.Errorf("one callee of two is logged out, and the tally is %+v", sb.tally)
	}
}

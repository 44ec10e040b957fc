package floorpolicy

import (
	"testing"
	"time"

	"mediaproxy/control"
)

func TestAGraceOfZeroIsNotTheDefault(t *testing.T) {
	for policy, want := range map[control.FloorPolicy]time.Duration{
		{}: 0, {T3: new(control.Millis(0))}: time.Millisecond, {T3: new(control.Millis(0)), CutIn: true}: 0,
	} {
		if got := Of(policy, control.Normal); got.T3 != want || got.Validate() != nil {
			t.Errorf("%+v gives T3 %v (%v), want %v", policy, got.T3, got.Validate(), want)
		}
	}
}

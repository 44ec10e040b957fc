package ng

import (
	"strings"
	"testing"

	"mediaproxy/control"
)

func (r *rig) member() *phone {
	p := r.phone()
	p.sdp += floorSection(r.phone().at.Port(), uint32(p.at.Port()))
	return p
}

func (r *rig) legOf(group control.CallID, user string) control.Leg {
	r.Helper()
	for _, leg := range r.view(group).Legs {
		if leg.User == user {
			return leg
		}
	}
	r.Fatalf("%s is not in %s", user, group)
	return control.Leg{}
}

func TestMultiplex(t *testing.T) {
	r := newRig(t)
	a, b := r.member(), r.member()
	r.offer(a, b, "from=A multiplex priority=emergency", dict{"received-from": []string{"IP4", "127.0.0.9"}})
	r.answer(b, a, "from=A to=B", dict{"received-from": []string{"IP4", "127.0.0.9"}})
	view := r.view("c")
	equal(t, "the priority", view.Priority, control.Emergency)
	for _, leg := range view.Legs {
		equal(t, "speech is shared", leg.Streams[0].Shared, true)
		equal(t, "control is shared", leg.Streams[1].Shared, true)
	}
}

func TestTalkGroup(t *testing.T) {
	r := newRig(t)
	ann, bob, cat := r.member(), r.member(), r.member()
	const fire = " role=controlling group=fire "
	r.offer(ann, ann, "call=1 from=A user=sip:ann@lab max-priority=9 floor-preempt-priority=9 floor-t3-ms=0 floor-dual-floor"+fire)
	r.offer(bob, bob, "call=2 from=A user=sip:bob@lab receive-only"+fire)
	cat.told(r.ok("offer", "call=3 from=S invite multiplex user=sip:cat@lab"+fire).Text("sdp"))
	r.ok("answer", "call=3 from=S to=C", dict{"sdp": cat.sdp})
	equal(t, "bob's port", bob.proxy(), ann.proxy())
	equal(t, "cat's port", cat.proxy(), ann.proxy())
	policy := r.view("fire").Policy
	equal(t, "the policy", policy.PreemptPriority == 9 && policy.DualFloor && *policy.T3 == 0, true)
	equal(t, "bob only listens", r.legOf("fire", "sip:bob@lab").ReceiveOnly, true)
	equal(t, "ann's priority", *r.legOf("fire", "sip:ann@lab").MaxPriority, 9)

	floor, err := r.media.Floor(t.Context(), "fire", control.FloorGrant, r.legOf("fire", "sip:ann@lab").ID)
	r.must(err)
	packet, ssrc := rtp(8), floor.Talkers[0].SSRC
	copy(packet[8:], []byte{byte(ssrc >> 24), byte(ssrc >> 16), byte(ssrc >> 8), byte(ssrc)})
	ann.reaches(bob, packet...)
	equal(t, "what cat heard", string(cat.receive()), string(packet))

	// A member that is refused leaves no trace; one that is in needs no flags again.
	r.refused("codec", "offer", "call=4 from=D priority=emergency floor-t2-ms=5000"+fire, dict{"sdp": strings.ReplaceAll(ann.sdp, "PCMA", "G722")})
	equal(t, "the priority", r.view("fire").Priority, control.Normal)
	equal(t, "T2", r.view("fire").Policy.T2, 0)
	r.refused("is controlling", "offer", "call=4 from=D role=non-controlling group=fire", dict{"sdp": ann.sdp})
	r.refused("is in the", "offer", "call=1 from=A group=police", dict{"sdp": ann.sdp})
	r.offer(ann, ann, "call=1 from=A to=S priority=emergency")
	equal(t, "the priority", r.view("fire").Priority, control.Emergency)

	r.restart(func() {})
	r.ok("delete", "call=1 from=A delete-delay=30")
	equal(t, "talkers", len(r.view("fire").Floor.Talkers), 0)
	r.must(r.media.DeleteLeg(t.Context(), "fire", r.legOf("fire", "sip:bob@lab").ID))
	r.ok("delete", "call=3 from=C to=S")
	r.holdsNothing()
}

func TestGroupOfAnotherControllerOutlivesUs(t *testing.T) {
	r := newRig(t)
	_, err := r.media.PutCall(t.Context(), "fire", control.CallSettings{Role: control.Controlling})
	r.must(err)
	ann := r.member()
	r.offer(ann, ann, "from=A role=controlling group=fire")
	r.ok("delete", "")
	equal(t, "legs", len(r.view("fire").Legs), 0)
}

func TestFloorKey(t *testing.T) {
	r := newRig(t)
	ann, key := r.member(), " floor-key="+strings.Repeat("ab", 16)+":"+strings.Repeat("cd", 12)+":01020304"
	r.offer(ann, ann, "from=A role=controlling user=ann")
	r.refused("SDP", "offer", "from=A"+key, dict{"sdp": "junk"})
	equal(t, "protection after a refusal", r.legOf("c", "ann").Protected, false)
	r.offer(ann, ann, "from=A"+key)
	r.ok("block media", "")
	equal(t, "protection", r.legOf("c", "ann").Protected, true)
}

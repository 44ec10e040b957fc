package floor

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// specimen is a message, with the values that Wireshark should find in it by
// the last part of its field names.
type specimen struct {
	message Message
	want    string
}

// specimens has every type and every field but List of SSRCs, on whose coding
// Wireshark 4.0 disagrees with the servers. It does not look inside MCPC, and
// knows MCPT fields up to 20.
func specimens() []specimen {
	track := TrackInfo{Queueing: true, ParticipantType: []byte("dispatcher")}
	of := func(t Type) Builder { return Build(nil, t, 0x01020304) }
	return []specimen{
		{of(Request).Priority(5).User("sip:a@b").Indicator(IndicatorEmergency).Alias("sip:engine@b").
			Location(Location{5, 9}).TrackInfo(track, 7, 8).Message(),
			"priority=5 user_id=sip:a@b floor_ind=4096 func_alias=sip:engine@b loc_type=5 mbsfn_area_id=9 " +
				"queueing_cap=1 participant_type=dispatcher floor_participant_ref=7,8"},
		{of(Granted).WantAck().Duration(30 * time.Second).AudioSSRC(99).Priority(5).QueueSize(2).Message(),
			"duration=30 rtcp=99 priority=5 queue_size=2"},
		{of(Taken).WantAck().GrantedParty("sip:a@b").Permission(false).Sequence(7).AudioSSRC(99).Message(),
			"granted_partys_id=sip:a@b perm_to_req_floor=0 msg_seq_num=7 rtcp=99"},
		{of(Taken).GrantedUsers("sip:a@b", "sip:cd@e").Aliases("sip:x@y", "sip:z@y").Message(),
			"num_users=2 user_id=sip:a@b,sip:cd@e num_fa=2 func_alias=sip:x@y,sip:z@y"},
		{of(Taken).Locations(Location{5, 9}).Message(), "num_loc=1 loc_type=5 mbsfn_area_id=9"},
		{of(Deny).Cause(DenyQueueFull, "full").Message(), "floor_deny=7 rej_phrase=full"},
		{of(Release).WantAck().Indicator(IndicatorDualFloor).Message(), "floor_ind=512"},
		{of(Idle).Sequence(65535).Message(), "msg_seq_num=65535"},
		{of(Revoke).Cause(RevokePreempted, "").Message(), "floor_revoke=4"},
		{of(RevokeRequest).RevokedUser("sip:a@b").Message(), "fld_id=25 fld_len=7"},
		{of(QueuePositionRequest).Message(), ""},
		{of(QueuePositionInfo).QueueInfo(QueueInfo{2, 5}).QueuedUser("sip:a@b").Message(),
			"queue_pos_inf=2 queue_pri_lev=5 queued_user_id=sip:a@b"},
		{of(Ack).Source(FromControlling).AckedType(Release).Message(), "source=2 msg_type=4"},
		{of(MediaFlowControl).MediaFlow(true).Message(), "fld_id=24 fld_len=2"},
		{of(QueuedRequests).QueuePurpose(CancelResult).QueuedUsers("sip:a@b").QueueResult(CancelNoneQueued).Message(),
			"fld_id=21,22,23 fld_len=2,9,2"},
		{of(ReleaseMultiTalker).User("sip:a@b").AudioSSRC(99).Message(), "user_id=sip:a@b rtcp=99"},
		{of(Connect).WantAck().Session(SessionChat, "sip:s@b").MediaStreams(MediaStreams{1, 2}).Warning("w").
			Group("sip:g@b").AnswerState(true).Inviter("sip:a@b").Invited("sip:c@b").KeyMessage([]byte{1}).Message(), "name=MCPC"},
		{of(Disconnect).Session(SessionChat, "sip:s@b").ReasonCause(DisconnectAlone).Message(), "name=MCPC"},
		{of(Acknowledgement).ReasonCode(ReasonBusy).Message(), "name=MCPC"},
	}
}

// Wireshark reads the specimens, and every message that the scenarios make the
// machines write.
func TestWiresharkAgrees(t *testing.T) {
	all := specimens()
	for _, file := range scenarioFiles(t) {
		for _, m := range playFile(t, file).sent {
			if _, disputed := m.field(MCPT, fieldAudioSSRCs); !disputed {
				all = append(all, specimen{m, expectations(m)})
			}
		}
	}
	for i, got := range dissect(t, all) {
		m := all[i].message
		// Wireshark 4.0 finds the first entry of List of Locations, then runs off its end.
		if !has(m.Locations()) && (got["malformed"] != "" || got["length_check"] != "1") {
			t.Errorf("%x is malformed to Wireshark", m)
		}
		for pair := range strings.FieldsSeq(fmt.Sprintf("subtype=%d %s", m.Subtype(), all[i].want)) {
			if name, want, _ := strings.Cut(pair, "="); got[name] != want {
				t.Errorf("%v %x: Wireshark reads %s=%s, want %s", m.Type(), m, name, got[name], want)
			}
		}
	}
}

// expectations lists the main values that our own getters find in m.
func expectations(m Message) string {
	var want strings.Builder
	if n, ok := m.Sequence(); ok {
		fmt.Fprintf(&want, " msg_seq_num=%d", n)
	}
	if ssrc, ok := m.AudioSSRC(); ok {
		fmt.Fprintf(&want, " rtcp=%d", ssrc)
	}
	if user, ok := m.GrantedParty(); ok {
		fmt.Fprintf(&want, " granted_partys_id=%s", user)
	}
	if flags, ok := m.Indicator(); ok {
		fmt.Fprintf(&want, " floor_ind=%d", flags)
	}
	return want.String()
}

// dissect returns what tshark finds in each message.
func dissect(t *testing.T, all []specimen) []map[string]string {
	if _, err := exec.LookPath("tshark"); err != nil {
		if os.Getenv("CI") != "" {
			t.Fatal("CI must have tshark:", err)
		}
		t.Skip("install tshark to check the messages against Wireshark")
	}
	file := filepath.Join(t.TempDir(), "floor.pcap")
	writeCapture(t, file, all)
	cmd := exec.Command("tshark", "-n", "-r", file, "-d", "udp.port==5000,rtcp", "-T", "json", "-e", "_ws.malformed")
	for _, name := range wiresharkFields() {
		cmd.Args = append(cmd.Args, "-e", name)
	}
	output, err := cmd.Output()
	var packets []struct {
		Source struct{ Layers map[string][]string } `json:"_source"`
	}
	if err != nil || json.Unmarshal(output, &packets) != nil || len(packets) != len(all) {
		t.Fatalf("tshark read %d of %d messages: %v", len(packets), len(all), err)
	}
	found := make([]map[string]string, len(packets))
	for i, p := range packets {
		found[i] = map[string]string{}
		for name, values := range p.Source.Layers {
			found[i][name[strings.LastIndex(name, ".")+1:]] = strings.Replace(strings.Join(values, ","), "True", "1", 1)
		}
	}
	return found
}

func wiresharkFields() []string {
	var names []string
	for prefix, list := range map[string]string{
		"rtcp.":       "length_check app.subtype app.name",
		"rtcp.mcptt.": "fld_id fld_len granted_partys_id rej_phrase queued_user_id participant_type func_alias",
		"rtcp.app_data.mcptt.": `priority user_id duration floor_ind rej_cause.floor_deny rej_cause.floor_revoke
			queue_pos_inf queue_pri_lev perm_to_req_floor queue_size msg_seq_num source queueing_cap
			floor_participant_ref rtcp num_users num_fa num_loc loc_type mbsfn_area_id msg_type`,
	} {
		for name := range strings.FieldsSeq(list) {
			names = append(names, prefix+name)
		}
	}
	return names
}

func writeCapture(t *testing.T, file string, all []specimen) {
	var capture bytes.Buffer
	w := pcapgo.NewWriter(&capture)
	err := w.WriteFileHeader(65535, layers.LinkTypeRaw)
	for _, s := range all {
		packet := gopacket.NewSerializeBuffer()
		ip := &layers.IPv4{Version: 4, TTL: 1, Protocol: layers.IPProtocolUDP, SrcIP: []byte{192, 0, 2, 1}, DstIP: []byte{192, 0, 2, 2}}
		err = errors.Join(err, gopacket.SerializeLayers(packet, gopacket.SerializeOptions{FixLengths: true},
			ip, &layers.UDP{SrcPort: 5000, DstPort: 5000}, gopacket.Payload(s.message)))
		size := len(packet.Bytes())
		err = errors.Join(err, w.WritePacket(gopacket.CaptureInfo{Timestamp: epoch, CaptureLength: size, Length: size}, packet.Bytes()))
	}
	if err := errors.Join(err, os.WriteFile(file, capture.Bytes(), 0o600)); err != nil {
		t.Fatal(err)
	}
}

package interop

import (
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"

	"mediaproxy/internal/ngtest"
)

type ngDict = ngtest.Dict

// ngStep is a request of the script that both servers get.
type ngStep struct {
	name    string // in the manual
	request ngDict
}

func ngScript() (script []ngStep) {
	sdp := func(host int, media string) string {
		return fmt.Sprintf("v=0\r\no=- 1 1 IN IP4 127.0.1.%d\r\ns=-\r\nc=IN IP4 127.0.1.%[1]d\r\nt=0 0\r\n%s", host, media)
	}
	const (
		audio  = "m=audio 4000 RTP/AVP 8 0 101\r\na=rtpmap:8 PCMA/8000\r\na=rtpmap:0 PCMU/8000\r\na=rtpmap:101 telephone-event/8000\r\na=fmtp:101 0-15\r\n"
		ice    = "a=ice-ufrag:abcd\r\na=ice-pwd:abcdefghijklmnopqrstuv\r\na=candidate:1 1 UDP 2130706431 127.0.1.1 4000 typ host\r\n"
		secure = "m=audio 4000 RTP/SAVP 8\r\na=rtpmap:8 PCMA/8000\r\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:MDEyMzQ1Njc4OTAxMjM0NTY3ODkwMTIzNDU2Nzg5\r\n"
	)
	add := func(name, command, call, from, to string, keys ...ngDict) {
		request := ngDict{"command": command, "call-id": call, "from-tag": from, "to-tag": to}
		maps.DeleteFunc(request, func(_ string, value any) bool { return value == "" })
		for _, more := range keys {
			maps.Copy(request, more)
		}
		script = append(script, ngStep{name, request})
	}
	a, b, now := ngDict{"sdp": sdp(1, audio)}, ngDict{"sdp": sdp(2, audio)}, ngDict{"delete-delay": 0}
	add("ping", "ping", "", "", "")
	add("call", "offer", "1", "A", "", a, ngDict{"replace": []string{"origin", "session-connection"}, "label": "ann", "flags": []string{"unheard-of"}})
	add("call", "answer", "1", "A", "B", b)
	add("call", "offer", "1", "B", "A", b)
	add("call", "answer", "1", "B", "A", a)
	add("list", "list", "", "", "")
	add("block", "block media", "1", "A", "")
	add("block", "unblock media", "1", "A", "")
	add("query", "query", "1", "", "")
	add("statistics", "statistics", "", "", "")
	add("start forwarding", "start forwarding", "1", "", "")
	add("block DTMF", "block DTMF", "1", "A", "")
	add("unknown tag", "delete", "1", "X", "", now)
	add("delete", "delete", "1", "B", "", now)
	add("unknown call", "delete", "1", "B", "")
	add("unknown call", "delete", "1", "B", "", ngDict{"flags": []string{"fatal"}})
	add("unknown call", "query", "1", "", "")
	add("unknown call", "answer", "1", "A", "B", b)
	add("bad request", "dance", "", "", "")
	add("bad request", "offer", "2", "A", "")
	add("bad request", "offer", "2", "", "", a)
	add("bad SDP", "offer", "2", "A", "", ngDict{"sdp": "junk"})

	add("fork", "offer", "3", "A", "", a, ngDict{"via-branch": "1"})
	add("fork", "offer", "3", "A", "", a, ngDict{"via-branch": "2"})
	add("fork", "answer", "3", "A", "B", b, ngDict{"via-branch": "1"})
	add("delete", "delete", "3", "A", "", now, ngDict{"via-branch": "2"})
	add("list", "list", "", "", "")
	add("call", "offer", "3", "A", "B", a)
	add("refused re-INVITE", "delete", "3", "A", "", now)
	add("refused re-INVITE", "list", "", "", "")
	add("late offer", "offer", "4", "B", "A", b)
	add("late offer", "answer", "4", "B", "A", a)
	add("new port", "offer", "4", "A", "B", ngDict{"sdp": strings.Replace(sdp(1, audio), "4000", "4100", 1)})
	add("new port", "answer", "4", "A", "B", b)

	for i, c := range []struct {
		name, media string
		keys        ngDict
	}{
		{"video", audio + "m=video 4002 RTP/AVP 97\r\na=rtpmap:97 H264/90000\r\n", nil},
		{"T.38", "m=image 4000 udptl t38\r\na=T38FaxVersion:0\r\n", nil},
		{"MCPTT", audio + "m=application 4002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_floor_ssrc=7\r\n", nil},
		{"hold", audio + "a=sendonly\r\n", nil},
		{"SDES", secure, nil},
		{"rtcp-mux", audio + "a=rtcp-mux\r\n", nil},
		{"demux", audio + "a=rtcp-mux\r\n", ngDict{"rtcp-mux": []string{"demux"}}},
		{"ICE", audio + ice, nil},
		{"ICE=remove", audio + ice, ngDict{"ICE": "remove"}},
		{"ICE=force", audio, ngDict{"ICE": "force"}},
		{"media-address", audio, ngDict{"media-address": "127.0.9.9", "replace": []string{"origin"}}},
		{"direction", audio, ngDict{"direction": []string{"internal", "external"}}},
		{"codec-strip", audio, ngDict{"codec": ngDict{"strip": []string{"PCMU"}}}},
		{"codec-strip", audio, ngDict{"flags": []string{"codec-strip-all", "codec-offer-PCMA"}}},
		{"transcode", audio, ngDict{"codec": ngDict{"transcode": []string{"G722"}}}},
		{"RTP/SAVP", audio, ngDict{"transport-protocol": "RTP/SAVP"}},
		{"RTP/AVPF", audio, ngDict{"transport-protocol": "RTP/AVPF"}},
		{"loop-protect", audio, ngDict{"flags": []string{"loop-protect"}}},
	} {
		add(c.name, "offer", fmt.Sprint("offer-", i), "A", "", ngDict{"sdp": sdp(1, c.media)}, c.keys)
	}
	return script
}

// ngReader flattens one server's replies, and takes out what only chance decides.
type ngReader struct {
	addr  string
	ports map[string]string // each to the order in which it appeared in its call
}

var ngPort = regexp.MustCompile(`^(m=\w+ )(\d+)`)

func (r *ngReader) port(call, port string) string {
	if r.ports[call+" "+port] == "" {
		r.ports[call] += "'"
		r.ports[call+" "+port] = "port" + r.ports[call]
	}
	return r.ports[call+" "+port]
}

func (r *ngReader) flatten(into map[string]string, call, path string, value any) {
	switch v := value.(type) {
	case ngDict:
		for key, member := range v {
			if path == "tags" || path == "SSRC" {
				key = "*"
			}
			r.flatten(into, call, strings.TrimPrefix(path+"."+key, "."), member)
		}
	case []any:
		for _, item := range v {
			r.flatten(into, call, path, item)
		}
	default:
		text := strings.ReplaceAll(fmt.Sprint(v), r.addr, "PROXY")
		switch last := path[strings.LastIndexByte(path, '.')+1:]; last {
		case "sdp":
			for line := range strings.Lines(text) {
				line = strings.TrimSpace(line)
				kind, _, _ := strings.Cut(line, ":")
				if line[0] != 'a' {
					kind = line[:2]
				}
				if m := ngPort.FindStringSubmatch(line); m != nil {
					line = m[1] + r.port(call, m[2]) + line[len(m[0]):]
				}
				into[kind] += line + "\n"
			}
			return
		case "local port":
			text = r.port(call, text)
		case "created", "last signal", "uptime", "totalpingcount":
			text = fmt.Sprintf("%T", v)
		}
		values := append(strings.Split(into[path], "\n"), text)
		slices.Sort(values)
		into[path] = strings.Join(values, "\n")
	}
}

// ngListed reads the manual's table: the steps, then what differs in them. A
// key stands for all beneath it too, and "any" for every step.
func ngListed(manual string) map[[2]string]bool {
	_, table, _ := strings.Cut(manual, "| Request | What differs |")
	table, _, _ = strings.Cut(table, "\n\n")
	listed, quoted := map[[2]string]bool{}, regexp.MustCompile("`([^`]+)`")
	for row := range strings.Lines(table) {
		if cells := strings.Split(row, "|"); len(cells) > 3 {
			for step := range strings.SplitSeq(cells[1], ",") {
				for _, key := range quoted.FindAllStringSubmatch(cells[2], -1) {
					listed[[2]string{strings.Trim(step, " `"), key[1]}] = false
				}
			}
		}
	}
	return listed
}

func ngComparesWithRTPEngine(n *network) {
	theirs := netip.MustParseAddrPort("127.0.0.20:2223")
	n.awaitNG(exec.Command(n.tool("rtpengine", "rtpengine-daemon"), "--config-file=none", "--table=-1", "--foreground", "--log-stderr",
		"--log-level=3", "--num-threads=1", "--interface="+theirs.Addr().String(), "--listen-ng="+theirs.String()), theirs)
	manual, err := os.ReadFile("../../docs/rtpengine.md")
	n.must(err)
	listed, script := ngListed(string(manual)), ngScript()

	var replies [2][]map[string]string
	for side, at := range []netip.AddrPort{n.serveNG(0).ng, theirs} {
		client, reader := n.dialNG(at, ngPatience), ngReader{at.Addr().String(), map[string]string{}}
		for i, step := range script { // rtpengine would take a cookie of the pings for a repeat
			text, err := client.Exchange(fmt.Sprint("step", i), ngtest.Encode(step.request))
			n.must(err)
			reply, err := ngtest.Decode(text)
			n.must(err)
			flat := map[string]string{}
			reader.flatten(flat, step.request.Text("call-id"), "", reply)
			replies[side] = append(replies[side], flat)
		}
	}
	for i, step := range script {
		us, them := replies[0][i], replies[1][i]
		keys := maps.Clone(us)
		if maps.Copy(keys, them); us["result"] != them["result"] { // then nothing else compares
			keys = map[string]string{"result": ""}
		}
		for _, key := range slices.Sorted(maps.Keys(keys)) {
			if us[key] == them[key] {
				continue
			}
			found := false
			for entry := range listed {
				if (entry[0] == step.name || entry[0] == "any") && (entry[1] == key || strings.HasPrefix(key, entry[1]+".")) {
					listed[entry], found = true, true
				}
			}
			if !found {
				n.Errorf("%s (%s): %s is %q, and %q from rtpengine; docs/rtpengine.md does not say so", step.name, step.request["command"], key, us[key], them[key])
			}
		}
	}
	for entry, seen := range listed {
		if !seen {
			n.Errorf("docs/rtpengine.md says that %s differs in %q, but it does not", entry[1], entry[0])
		}
	}
}

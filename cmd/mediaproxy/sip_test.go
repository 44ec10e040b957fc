//go:build unix

package main

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"mediaproxy/internal/hosts"
	"mediaproxy/internal/launch/launchtest"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/siptest"
)

// sipLab is a folder in which `lab init` has run.
type sipLab struct {
	*testing.T
	program, dir string
}

func newSIPLab(t *testing.T, program string) sipLab {
	t.Parallel()
	l := sipLab{t, program, t.TempDir()}
	l.run(true, "lab", "init")
	return l
}

func (l sipLab) run(succeeds bool, args ...string) string {
	l.Helper()
	cmd := exec.CommandContext(l.Context(), l.program, args...)
	cmd.Dir = l.dir
	out, err := cmd.CombinedOutput()
	if (err == nil) != succeeds {
		l.Fatalf("%q ended with %v:\n%s", args, err, out)
	}
	return strings.TrimSpace(string(out))
}

func (l sipLab) read(name string) string {
	l.Helper()
	data, err := os.ReadFile(filepath.Join(l.dir, name))
	if err != nil {
		l.Fatal(err)
	}
	return string(data)
}

func (l sipLab) write(name, text string) {
	l.Helper()
	if err := os.WriteFile(filepath.Join(l.dir, name), []byte(text), 0o600); err != nil {
		l.Fatal(err)
	}
}

// sipServer is a running `serve`, on free ports.
type sipServer struct {
	sipLab
	process *os.Process
	log     string
	addr    netip.AddrPort
}

func (l sipLab) serve(config, ports string, flags ...string) *sipServer {
	l.Helper()
	s := &sipServer{sipLab: l, log: config + ".log"}
	log, err := os.Create(filepath.Join(l.dir, s.log))
	if err != nil {
		l.Fatal(err)
	}
	defer log.Close()
	cmd := exec.Command(l.program, append([]string{"serve", "--config", filepath.Join(l.dir, config),
		"--sip", "127.0.0.1:0", "--http", "127.0.0.1:0", "--fastpath", "off", "--ports", ports}, flags...)...)
	cmd.Stderr = log
	child, err := new(hosts.Host).Start(cmd)
	if err != nil {
		l.Fatal(err)
	}
	l.Cleanup(child.Stop)
	s.process = cmd.Process
	s.addr = netip.MustParseAddrPort("127.0.0.1:" + s.logged(`"serving SIP" port=(\d+)(?s:.*)ready`))
	return s
}

// logged waits for a pattern in the log, and returns its last group.
func (s *sipServer) logged(pattern string) string {
	s.Helper()
	for end := time.Now().Add(30 * time.Second); time.Now().Before(end); time.Sleep(5 * time.Millisecond) {
		if match := regexp.MustCompile(pattern).FindStringSubmatch(s.read(s.log)); match != nil {
			return match[len(match)-1]
		}
	}
	s.Fatalf("the log lacks %s:\n%s", pattern, s.read(s.log))
	return ""
}

func (s *sipServer) reload(config, text, outcome string) {
	s.Helper()
	s.write(config, text)
	if err := s.process.Signal(syscall.SIGHUP); err != nil {
		s.Fatal(err)
	}
	s.logged(outcome)
}

func (s *sipServer) phone(name string) *siptest.Phone {
	return siptest.New(s.T, new(hosts.Host), s.addr, name)
}

func (s *sipServer) login(name string) *siptest.Phone {
	s.Helper()
	return s.phone(name).Login(s.run(true, "lab", "token", name))
}

func TestSIPService(t *testing.T) {
	program := launchtest.Binary(t)
	for name, test := range map[string]func(sipLab){
		"reload": labReloads, "two processes": labInTwoProcesses, "TLS": labOnTLS, "mistakes": labMistakes,
	} {
		t.Run(name, func(t *testing.T) { test(newSIPLab(t, program)) })
	}
}

func labReloads(l sipLab) {
	s, config := l.serve(labConfig, "9000-9099"), l.read(labConfig)
	ann, bob := s.login("ann"), s.login("bob")
	a := ann.Dial(mcxml.Info{SessionType: mcxml.Prearranged, RequestURI: siptest.ID("fire")}, nil)
	b := bob.Pickup()
	a.Outcome().Is(200)

	s.reload(labConfig, strings.ReplaceAll(config, "sip:cat@", "sip:dan@"), "msg=reloaded")
	token := l.run(true, "lab", "token", "sip:dan@lab.example")
	s.reload(labConfig, strings.Replace(config, "members:", "membres:", 1), `not reloaded.*lab.yaml:\d+: key \\"mcptt.groups\[0\].membres`)
	dan := s.phone("dan").Login(token).Pickup()
	a.Speak(b, dan)
	if strings.Contains(l.read(s.log), token[:30]) {
		l.Error("a token is in the log")
	}
}

func labInTwoProcesses(l sipLab) {
	config := l.read(labConfig)
	pf := l.serve(labConfig, "9100-9199")
	l.write("cf.yaml", fmt.Sprintf(`mcptt:
  psi: sip:mcptt@control.example
  controlling_psi: sip:calls@control.example
  users:
    - &user {id: sip:ann@lab.example, server: "sip:mcptt@%s;transport=tcp", allow: [private-call]}
    - {<<: *user, id: sip:bob@lab.example}
  groups:
    - {id: sip:fire@lab.example, members: [sip:ann@lab.example, sip:bob@lab.example]}
`, pf.addr))
	controller := fmt.Sprintf("sip:calls@%s;transport=tcp", l.serve("cf.yaml", "9200-9299").addr)
	pf.reload(labConfig, strings.NewReplacer("  users:", "  private_controller: "+controller+"\n  users:",
		"      type: prearranged", "      controller: "+controller).Replace(config), "msg=reloaded")

	ann, bob := pf.login("ann"), pf.login("bob")
	bob.Ask("SUBSCRIBE", bob.PSI, nil, "Event: presence").Is(200)
	bob.Take("affiliation", func(m siptest.Message) bool { return bytes.Contains(m.Body, []byte(`"affiliated"`)) })
	for _, info := range []mcxml.Info{{SessionType: mcxml.Private}, {SessionType: mcxml.Prearranged, RequestURI: siptest.ID("fire")}} {
		a := ann.Dial(info, []string{"bob"})
		b := bob.Pickup()
		a.Outcome().Is(200)
		if port := a.Proxy.Audio.Port(); port >= 9200 {
			l.Errorf("Ann's speech goes to port %d, past the participating function", port)
		}
		a.Speak(b)
		b.Speak(a)
		b.Bye()
		ann.Expect("BYE")
	}
}

func labOnTLS(l sipLab) {
	web := httptest.NewTLSServer(nil) // for its certificate, which names 127.0.0.1
	web.Close()
	key, err := x509.MarshalPKCS8PrivateKey(web.TLS.Certificates[0].PrivateKey)
	if err != nil {
		l.Fatal(err)
	}
	l.write("tls.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: web.Certificate().Raw}))+
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	file, addr := filepath.Join(l.dir, "tls.pem"), "127.0.0.1:9399"
	l.serve(labConfig, "9300-9398", "--sip-tls", addr, "--sip-cert", file, "--sip-key", file, "--sip-ca", file)
	conn, err := tls.Dial("tcp", addr, web.Client().Transport.(*http.Transport).TLSClientConfig)
	if err != nil {
		l.Fatal(err)
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(20 * time.Second))
	fmt.Fprint(conn, "OPTIONS sips:lab.example SIP/2.0\r\nVia: SIP/2.0/TLS 127.0.0.1;branch=z9hG4bK1\r\nFrom: <sip:a@b>;tag=1\r\n"+
		"To: <sip:c@d>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n")
	if line, err := bufio.NewReader(conn).ReadString('\n'); line != "SIP/2.0 200 OK\r\n" {
		l.Errorf("got %q, %v", line, err)
	}
}

func labMistakes(l sipLab) {
	if info, err := os.Stat(filepath.Join(l.dir, labPrivateKey)); err != nil || info.Mode().Perm() != 0o600 {
		l.Errorf("the signing key is not private: %v, %v", info, err)
	}
	l.write("bad.yaml", strings.Replace(l.read(labConfig), "type: chat", "type: chatter", 1))
	l.write("none.yaml", "max_legs: 10")
	const serve = "serve --http 127.0.0.1:0 --fastpath off --ports 9400-9499 --sip 127.0.0.1:0"
	for args, want := range map[string]string{
		"lab init":                                  "lab.yaml exists already",
		"lab init new --sip 0.0.0.0:5060":           "unicast",
		"lab token eve":                             `no user "eve"`,
		"lab token ann --config absent.yaml":        "lab init",
		serve:                                       "needs a --config file",
		serve + " --config none.yaml":               "no mcptt section",
		serve + " --config bad.yaml":                "groups[1].type",
		serve + " --config lab.yaml --sip-cert x":   "both --sip-cert and --sip-key",
		serve + " --config lab.yaml --sip-ca x.pem": "--sip-ca",
	} {
		if out := l.run(false, strings.Fields(args)...); !strings.Contains(out, want) {
			l.Errorf("%s said %q, want %q", args, out, want)
		}
	}
}

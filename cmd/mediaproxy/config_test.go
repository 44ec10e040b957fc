package main

import (
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

const sampleConfig = `# Où est le proxy
interface:
  - access/127.0.0.2!192.0.2.7
  - ::1
ports: 30000-30999
max_legs: 500
fastpath: off
token: 007
offer-timeout: 90s
`

func writeConfig(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "proxy.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func parseServe(t *testing.T, args ...string) *serveCmd {
	t.Helper()
	commands, _, err := parse(append([]string{"serve"}, args...))
	if err != nil {
		t.Fatal(err)
	}
	commands.Serve.Config = ""
	return &commands.Serve
}

func TestTheConfigFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	want := parseServe(t)
	want.Interface = []interfaceFlag{
		{Name: "access", Addr: netip.MustParseAddr("127.0.0.2"), Advertised: netip.MustParseAddr("192.0.2.7")}, {Addr: netip.IPv6Loopback()},
	}
	want.Ports, want.MaxLegs, want.Kernel.Fastpath, want.Web.Token, want.OfferTimeout = portRange{30000, 30999}, 500, "off", "007", timeout(90*time.Second)
	for name, code := range map[string]encoding.Encoding{
		"UTF-8":             unicode.UTF8,
		"UTF-8, marked":     unicode.UTF8BOM,
		"UTF-16LE, marked":  unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE, marked":  unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE unmarked": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE unmarked": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		for _, end := range []string{"\n", "\r\n"} {
			text, err := code.NewEncoder().String(strings.ReplaceAll(sampleConfig, "\n", end))
			if err != nil {
				t.Fatal(err)
			}
			if got := parseServe(t, "--config", writeConfig(t, text)); !reflect.DeepEqual(got, want) {
				t.Errorf("%s with %q: got %+v, want %+v", name, end, got, want)
			}
		}
	}
}

func TestFlagsComeBeforeTheEnvironmentAndThatBeforeTheFile(t *testing.T) {
	t.Setenv("MEDIAPROXY_CONFIG", writeConfig(t, sampleConfig))
	t.Setenv("MEDIAPROXY_MAX_LEGS", "600")
	t.Setenv("MEDIAPROXY_TOKEN", "environment")
	got := parseServe(t, "--token", "flag", "--interface", "127.0.0.3")
	if got.Web.Token != "flag" || got.MaxLegs != 600 || got.Ports.low != 30000 || len(got.Interface) != 1 {
		t.Errorf("got %+v", got)
	}
}

func TestAFaultInTheConfigFileIsNamedWithItsLine(t *testing.T) {
	for text, want := range map[string]string{
		"\nportz: 1-2":             `:2: key "portz": unknown`,
		"config: other.yaml":       `:1: key "config": unknown`,
		"ports: 20000":             `:1: key "ports": "20000" is not a range`,
		"ports: [1-2, 3-4]":        "one value",
		"ports:":                   "no value",
		"max-legs: 1\nmax_legs: 2": "already set on line 1",
		"max-legs: 1,000":          "not a number",
		"fastpath: on":             "must be one of",
		"interface: 10.0.0.1/24":   "prefix length",
		"http: {port: 80}":         "plain value",
		"idle-timeout: 60":         "such as 90s",
		"- ports":                  "key: value",
		"ports: 1-2\n---\ndscp: 0": "more than one",
		"ports: 1-2\n\tdscp: 0":    "line 2",
		"# ok\ntoken: caf\xe9":     ":2: this is neither UTF-8",
	} {
		if _, _, err := parse([]string{"serve", "--config", writeConfig(t, text)}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestAWrongFlagStopsTheStart(t *testing.T) {
	for args, want := range map[string]string{
		"--portz 1-2":               "--portz",
		"--ports 9-1":               "not a range",
		"--ports 20000-20003":       "need six",
		"--dscp 64":                 "0 to 63",
		"--interface 0.0.0.0":       "unicast",
		"--interface 192.0.2.1":     "does not have the media address 192.0.2.1",
		"--interface 127.0.0.1!::1": "another IP version",
		"--interface 127.0.0.1 --interface 127.0.0.1": "twice",
		"--http 0.0.0.0:0":                            "needs --token",
		"--http 7380":                                 "IP:PORT",
		"--fastpath tc":                               "cannot load",
		"--config /none.yaml":                         "/none.yaml",
	} {
		err := run(t.Context(), append([]string{"serve", "--http", "127.0.0.1:0"}, strings.Fields(args)...))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}

package ptt

import (
	"fmt"
	"strings"
	"testing"
	"unicode/utf16"
)

func TestScriptsAsEditorsSaveThem(t *testing.T) {
	const plain = "# a comment\ncall bob cat --emergency\n\ntalk 1.5s # and another\n"
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(plain)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for name, text := range map[string]string{
		"plain":             plain,
		"Windows":           "\ufeff" + strings.ReplaceAll(plain, "\n", "\r\n"),
		"old Mac":           strings.ReplaceAll(plain, "\n", "\r"),
		"UTF-16":            string(wide),
		"tabs and commas":   strings.ReplaceAll(strings.Replace(plain, "bob ", "bob,", 1), " ", "\t\u00a0"),
		"a Latin-1 comment": strings.Replace(plain, "a comment", "caf\xe9", 1),
	} {
		steps, err := parseScript([]byte(text), directory)
		var got string
		for _, s := range steps {
			got += fmt.Sprint(s.line, s.words)
		}
		if want := "2 [call bob cat --emergency]4 [talk 1.5s]"; err != nil || got != want {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestBadScripts(t *testing.T) {
	for text, want := range map[string]string{
		"# nothing":                       "has no commands",
		"talk\nshout":                     `line 2: "shout" is none of the commands`,
		"call":                            "needs somebody to call",
		"call bob --loud":                 `"--loud" is none of`,
		"call bob –emergency":             `"–emergency" is none of`,
		"call bob --type":                 `"--type" is none of`,
		"call bob --type radio":           `"radio" is none of private,`,
		"call bob --commencement soon":    `"soon" is none of auto,`,
		"call fire --no-floor":            "without floor control",
		"call b<ob":                       "not a URI",
		"call j\xf6rg":                    "line 1 is not UTF-8",
		"sleep 2":                         `"2" is not a time`,
		"sleep 1,5s":                      `is not a time`,
		"talk 2h":                         "at most 1h",
		"wait lunch":                      "one of the events",
		"hangup now":                      `"now" does not belong`,
		"emergency":                       `"on" or "off"`,
		strings.Repeat("#", 1<<20) + "\n": "larger than 1 MiB",
	} {
		if _, err := parseScript([]byte(text), directory); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", text, err, want)
		}
	}
}

func TestAPeersWordsStayText(t *testing.T) {
	var out strings.Builder
	s := screen{out: &out}
	s.say("%s is talking", "zoë\x1b[2J\r\n\u202e\x9b")
	s.say("%s", strings.Repeat("x", 10*maxLine))
	lines := strings.Split(out.String(), "\n")
	if len(lines) != 3 || !strings.HasSuffix(lines[0], "  zoë�[2J���� is talking") || len(lines[1]) > 2*maxLine {
		t.Errorf("got %q", lines)
	}
}

func TestArrowKeysAreNotLetters(t *testing.T) {
	keys := make(chan stroke, 8)
	readKeys(t.Context(), strings.NewReader("H\x1b[A"), keys)
	if first := <-keys; first != (stroke{key: 'h'}) || len(keys) != 0 {
		t.Errorf("got %v and %d more", first, len(keys))
	}
}

package terminal

import (
	"encoding/json"
	"strings"
	"testing"
)

var samples = map[string]string{
	"sip:ann@lab.example":   "sip:ann@lab.example",
	"Zoë 消防 می\u200cروم":    "Zoë 消防 می\u200cروم",
	"a\x1b[2Jb\r\n\t\x7f":   `a\x1b[2Jb\x0d\x0a\x09\x7f`,
	"\u009b31m":             `\u009b31m`,
	"x\u202ey\u2066z\u200f": `x\u202ey\u2066z\u200f`,
	"\u2028\U000e0041":      `\u2028\U000e0041`,
	"\ufffd":                "\ufffd",
}

func TestTextSpellsOutWhatATerminalWouldActOn(t *testing.T) {
	for text, want := range samples {
		if got := Text(text); got != want {
			t.Errorf("%q became %q, want %q", text, got, want)
		}
	}
	if got := Text("\x9b\xff"); got != `\x9b\xff` {
		t.Errorf("bytes that are not UTF-8 became %q", got)
	}
}

func TestJSONIsHarmlessAndKeepsItsValue(t *testing.T) {
	for text := range samples {
		var out strings.Builder
		var back string
		if err := JSON(&out, text); err != nil {
			t.Fatal(err)
		}
		line := strings.TrimSuffix(out.String(), "\n")
		if err := json.Unmarshal([]byte(line), &back); err != nil || back != text || Text(line) != line {
			t.Errorf("%q became %q, and came back as %q (%v)", text, line, back, err)
		}
	}
}

func TestColumnsLineUpByWhatIsSeen(t *testing.T) {
	long := strings.Repeat("x", maxColumn+1)
	table := NewTable("NAME", "N")
	table.Add("消防署", "1")
	table.Add("e\u0301", "")
	table.Add(long, "3")
	var out strings.Builder
	want := "NAME    N\n消防署  1\ne\u0301       -\n" + long + "  3\n"
	if err := Print(&out, table); err != nil || out.String() != want {
		t.Errorf("got (%v)\n%swant\n%s", err, &out, want)
	}
}

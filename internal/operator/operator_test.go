package operator

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"mediaproxy/control"
)

func TestAListIsReadPageAfterPage(t *testing.T) {
	const calls = 2*control.MaxPage + 5
	read := func(page control.Page) (items []int, next control.CallID, err error) {
		if page.Limit > control.MaxPage || page.Match != "x" {
			return nil, "", fmt.Errorf("asked for %+v", page)
		}
		after, _ := strconv.Atoi(string(page.After))
		for n := after + 1; n <= min(after+page.Limit, calls); n++ {
			items = append(items, n)
		}
		if after+page.Limit < calls {
			next = control.CallID(strconv.Itoa(after + page.Limit))
		}
		return items, next, nil
	}
	for _, c := range []struct {
		limit, want int
		next        control.CallID
	}{{0, calls, ""}, {control.MaxPage + 1, control.MaxPage + 1, "10001"}, {calls + 1, calls, ""}} {
		all, next, err := collect(control.Page{Limit: c.limit, Match: "x"}, read)
		if err != nil || len(all) != c.want || all[len(all)-1] != c.want || next != c.next {
			t.Errorf("a limit of %d gave %d, then %q (%v)", c.limit, len(all), next, err)
		}
	}
}

func TestThisHostsTokenGoesOnlyToItsOwnProxy(t *testing.T) {
	file := filepath.Join(t.TempDir(), "mediaproxy.yaml")
	if err := os.WriteFile(file, []byte("http: 0.0.0.0:9\ntoken: own\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for d, want := range map[Directions]string{
		{DefaultConfig: file}:                                  "http://127.0.0.1:9 own",
		{DefaultConfig: file, Address: "127.0.0.1:9"}:          "http://127.0.0.1:9 own",
		{DefaultConfig: file, Address: "other.example:9"}:      "http://other.example:9 ",
		{Config: file, Address: "https://other.example/media"}: "https://other.example/media own",
		{DefaultConfig: file + ".none"}:                        "http://127.0.0.1:7380 ",
		{Address: "[::]:9", Token: "given"}:                    "http://[::1]:9 given",
	} {
		p, err := Find(d)
		if err != nil {
			t.Fatal(err)
		}
		if got := p.URL + " " + p.Token; got != want {
			t.Errorf("%+v leads to %q, want %q", d, got, want)
		}
	}
}

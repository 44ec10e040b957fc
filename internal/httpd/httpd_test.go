package httpd

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var ok = http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})

type journal struct {
	sync.Mutex
	text bytes.Buffer
}

func (j *journal) Write(line []byte) (int, error) {
	j.Lock()
	defer j.Unlock()
	return j.text.Write(line)
}

func (j *journal) String() string {
	j.Lock()
	defer j.Unlock()
	return j.text.String()
}

type rig struct {
	*Server
	t    *testing.T
	addr string
	log  journal
}

func start(t *testing.T, cfg Config) *rig {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	r := &rig{t: t, addr: listener.Addr().String()}
	cfg.Log = slog.New(slog.NewTextHandler(&r.log, nil))
	r.Server = NewServer(t.Context(), cfg)
	served := make(chan error)
	go func() { served <- r.Serve(listener) }()
	t.Cleanup(func() {
		r.Close()
		if err := <-served; err != nil {
			t.Error(err)
		}
	})
	return r
}

// dial connects and sends text.
func (r *rig) dial(text string) net.Conn {
	conn := must(net.Dial("tcp", r.addr))
	r.t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
	_, _ = io.WriteString(conn, text)
	return conn
}

func get(path string) string { return "GET " + path + " HTTP/1.1\r\nHost: localhost\r\n\r\n" }

// status returns that of a connection's reply, or 0 if that is missing or cut short.
func status(conn net.Conn) int {
	reply, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return 0
	}
	defer reply.Body.Close()
	if _, err := io.ReadAll(reply.Body); err != nil {
		return 0
	}
	return reply.StatusCode
}

// closes reports whether the server ends a connection.
func closes(conn net.Conn) bool {
	_, err := io.Copy(io.Discard, conn)
	return !errors.Is(err, os.ErrDeadlineExceeded)
}

func TestGuard(t *testing.T) {
	for _, c := range []struct {
		token, url string
		headers    []string
		want       int
	}{
		{"", "http://127.0.0.1:7380/v1", nil, 200},
		{"", "http://[::1]:7380/v1", nil, 200},
		{"", "http://[::1]/v1", nil, 200},
		{"", "http://LOCALHOST.:9000/v1", nil, 200},
		{"", "http://proxy.localhost/v1", nil, 200},
		{"", "https://proxy.example/v1", nil, 200},
		{"", "http://proxy.example/v1", nil, 403},
		{"", "http://proxy.example/healthz", nil, 403},
		{"", "http://127.0.0.1.example/v1", nil, 403},
		{"", "http://localhost.example/v1", nil, 403},
		{"", "http://notlocalhost/v1", nil, 403},
		{"", "http://localhost/v1", []string{"Sec-Fetch-Site", "same-origin"}, 200},
		{"", "http://localhost/v1", []string{"Sec-Fetch-Site", "none"}, 200},
		{"", "http://localhost/v1", []string{"Sec-Fetch-Site", "same-site"}, 403},
		{"", "http://localhost/v1", []string{"Origin", "http://localhost"}, 200},
		{"", "http://localhost/v1", []string{"Origin", "http://localhost:3000"}, 403},
		{"", "http://localhost/v1", []string{"Origin", "null"}, 403},
		{"", "http://localhost/v1", []string{"Referer", "http://localhost/"}, 200},
		{"", "http://localhost/v1", []string{"Referer", "http://other.example/localhost"}, 403},
		{"t", "http://proxy.example/v1", []string{"Authorization", "bearer t"}, 200},
		{"t", "http://proxy.example/v1", []string{"Authorization", "Bearer t", "Origin", "http://other.example"}, 403},
		{"t", "http://proxy.example/v1", []string{"Authorization", "Bearer "}, 401},
		{"t", "http://proxy.example/v1", []string{"Authorization", "Basic t"}, 401},
		{"t", "http://proxy.example/healthz", nil, 200},
		{"t", "http://proxy.example/healthz/../v1", nil, 401},
	} {
		request, reply := httptest.NewRequest(http.MethodGet, c.url, nil), httptest.NewRecorder()
		for i := 0; i < len(c.headers); i += 2 {
			request.Header.Set(c.headers[i], c.headers[i+1])
		}
		if Guard(c.token, ok).ServeHTTP(reply, request); reply.Code != c.want {
			t.Errorf("%+v: got %d %s", c, reply.Code, reply.Body)
		}
	}
}

func TestSlowConnectionsAreClosed(t *testing.T) {
	stuck := make(chan struct{})
	r := start(t, Config{Patience: 150 * time.Millisecond, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/endless" {
			defer close(stuck)
			for err := error(nil); err == nil; {
				_, err = w.Write(make([]byte, 1<<20))
			}
		}
	})})
	for name, conn := range map[string]net.Conn{
		"silent": r.dial(""), "half a header": r.dial("GET / HTTP/1.1\r\nHo"), "idle": r.dial(get("/")),
		"half a body": r.dial("PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{"),
	} {
		if !closes(conn) {
			t.Errorf("%s: it stays open", name)
		}
	}
	r.dial(get("/endless"))
	select {
	case <-stuck:
	case <-time.After(30 * time.Second):
		t.Error("a client that reads nothing holds its handler")
	}
}

func TestIdleConnectionsMakeRoomAndBusyOnesDoNot(t *testing.T) {
	entered, release := make(chan struct{}), make(chan struct{})
	r := start(t, Config{MaxConnections: 3, Handler: http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			entered <- struct{}{}
			<-release
		}
	})})
	var busy []net.Conn
	occupy := func() {
		// A connection counts as busy for a moment after its reply has left.
		for deadline := time.Now().Add(30 * time.Second); r.connections.busy() > len(busy) && time.Now().Before(deadline); {
			time.Sleep(time.Millisecond)
		}
		busy = append(busy, r.dial(get("/slow")))
		select {
		case <-entered:
		case <-time.After(30 * time.Second):
			t.Fatal("an idle connection made no room")
		}
	}
	occupy()
	oldest := r.dial("")
	for range 20 {
		r.dial("")
	}
	if got := status(r.dial(get("/"))); got != 200 || !closes(oldest) || r.Connections() > 3 {
		t.Errorf("among silent connections: got %d, with %d open", got, r.Connections())
	}
	occupy()
	occupy()
	if got := status(r.dial(get("/"))); got != 0 {
		t.Errorf("among busy connections: got %d", got)
	}
	close(release)
	for _, conn := range busy {
		if got := status(conn); got != 200 {
			t.Errorf("a request under way got %d", got)
		}
	}
}

func TestAPanicEndsOneRequest(t *testing.T) {
	r := start(t, Config{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/early":
			panic("first fault")
		case "/late":
			w.Header().Set("Content-Type", "text/plain")
			_ = http.NewResponseController(w).Flush()
			panic("second fault")
		case "/abort":
			panic(http.ErrAbortHandler)
		}
	})})
	for _, c := range []struct {
		path string
		want int
	}{{"/early", 500}, {"/late", 0}, {"/abort", 0}, {"/", 200}} {
		if got := status(r.dial(get(c.path))); got != c.want {
			t.Errorf("%s: got %d, want %d", c.path, got, c.want)
		}
	}
	if log := r.log.String(); strings.Count(log, "\n") != 2 || !strings.Contains(log, "first fault") || !strings.Contains(log, "second fault") {
		t.Errorf("the log is %s", log)
	}
}

func TestAShutGateEndsItsRequests(t *testing.T) {
	var gate Gate
	r := start(t, Config{Handler: &gate})
	for range 2 {
		entered, left := make(chan struct{}), make(chan struct{}, 2)
		shut := gate.Open(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			entered <- struct{}{}
			_, _ = io.Copy(io.Discard, r.Body)
			<-r.Context().Done()
			left <- struct{}{}
		}), r.Interrupt)
		r.dial(get("/stream"))
		r.dial("PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{")
		<-entered
		<-entered
		if shut(); len(left) != 2 {
			t.Errorf("%d requests are under way", 2-len(left))
		}
		if got := status(r.dial(get("/"))); got != 503 {
			t.Errorf("a shut gate answers %d", got)
		}
	}
}

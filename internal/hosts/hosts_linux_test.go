package hosts_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"mediaproxy/internal/hosts"
	"mediaproxy/internal/hosts/hoststest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestEndsReachEachOther(t *testing.T) {
	p := hoststest.Pair(t)
	if p.Proxy.Index == p.Peers.Index {
		t.Errorf("both ends have index %d", p.Proxy.Index)
	}
	extra := netip.MustParseAddr("198.19.0.9")
	check(t, p.Peers.AddAddress(extra))
	for from, to := range map[netip.Addr]netip.Addr{p.Peers.IP4: p.Proxy.IP4, p.Peers.IP6: p.Proxy.IP6, extra: p.Proxy.IP4} {
		sender, err := p.Peers.ListenUDP(netip.AddrPortFrom(from, 0))
		check(t, err)
		defer sender.Close()
		receiver, err := p.Proxy.ListenUDP(netip.AddrPortFrom(to, 4000))
		check(t, err)
		_, err = sender.WriteToUDPAddrPort([]byte("over"), netip.AddrPortFrom(to, 4000))
		check(t, err)
		check(t, receiver.SetReadDeadline(time.Now().Add(5*time.Second)))
		n, source, err := receiver.ReadFromUDPAddrPort(make([]byte, 16))
		if err != nil || n != 4 || source.Addr() != from {
			t.Errorf("from %s: got %d bytes from %s, %v", from, n, source, err)
		}
		check(t, receiver.Close())
	}
}

func TestCallerStaysOutside(t *testing.T) {
	p := hoststest.Pair(t)
	check(t, p.Proxy.Do(func() error {
		_, err := net.InterfaceByName(p.Proxy.Device)
		return err
	}))
	if conn, err := new(hosts.Host).ListenUDP(netip.AddrPortFrom(p.Proxy.IP4, 0)); err == nil {
		conn.Close()
		t.Error("the proxy's address can be bound outside its host")
	}
}

func TestHTTPClient(t *testing.T) {
	p := hoststest.Pair(t)
	var listener net.Listener
	check(t, p.Proxy.Do(func() (err error) {
		listener, err = net.Listen("tcp", "198.18.0.1:80")
		return err
	}))
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.RemoteAddr) })}
	go func() { _ = server.Serve(listener) }()
	defer server.Close()
	reply, err := p.Peers.HTTPClient().Get("http://198.18.0.1")
	check(t, err)
	defer reply.Body.Close()
	if body, _ := io.ReadAll(reply.Body); !strings.HasPrefix(string(body), "198.18.0.2:") {
		t.Errorf("the request came from %q", body)
	}
	if _, err := p.Peers.DialContext(t.Context(), "tcp", "localhost:80"); err == nil || !strings.Contains(err.Error(), "literal") {
		t.Errorf("dialling a name: %v", err)
	}
}

func TestOffloads(t *testing.T) {
	end := hoststest.Pair(t).Proxy
	for _, o := range []hosts.Offload{hosts.RxChecksum, hosts.TxChecksum, hosts.TSO, hosts.GRO} {
		for _, want := range []bool{false, true} {
			check(t, end.SetOffload(o, want))
			if got, err := end.Offloads(o); got != want || err != nil {
				t.Errorf("%s: got %t, %v; want %t", o, got, err, want)
			}
		}
	}
}

func TestChildRunsInsideOnItsCPU(t *testing.T) {
	p := hoststest.Pair(t)
	var allowed unix.CPUSet
	check(t, unix.SchedGetaffinity(0, &allowed))
	cpu := 0
	for !allowed.IsSet(cpu) {
		cpu++
	}
	var out strings.Builder
	cmd := exec.Command("cat", "/proc/self/net/dev", "/proc/self/status")
	cmd.Stdout = &out
	child, err := p.Proxy.Start(cmd, cpu)
	check(t, err)
	check(t, child.Wait())
	for _, want := range []string{"media0:", fmt.Sprintf("Cpus_allowed_list:\t%d\n", cpu)} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
}

func TestStop(t *testing.T) {
	child, err := new(hosts.Host).Start(exec.Command("sleep", "60"))
	check(t, err)
	child.Stop()
	if err := child.Wait(); err == nil || !strings.Contains(err.Error(), "terminated") {
		t.Errorf("the child ended with %v", err)
	}
}

func TestChildDiesWithItsParent(t *testing.T) {
	const asParent = "HOSTS_TEST_PARENT"
	if os.Getenv(asParent) != "" {
		cmd := exec.Command("sh", "-c", "echo started; exec sleep 60")
		cmd.Stdout = os.Stdout
		child, err := new(hosts.Host).Start(cmd)
		check(t, err)
		check(t, child.Wait())
		return
	}
	r, w, err := os.Pipe()
	check(t, err)
	defer r.Close()
	parent := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	parent.Env, parent.Stdout = append(os.Environ(), asParent+"=1"), w
	check(t, parent.Start())
	check(t, w.Close())
	check(t, r.SetReadDeadline(time.Now().Add(20*time.Second)))
	_, err = bufio.NewReader(r).ReadString('\n')
	check(t, err)
	check(t, parent.Process.Kill())
	_ = parent.Wait()
	// The pipe ends only when the child, which shares it, is gone too.
	if _, err := io.ReadAll(r); err != nil {
		t.Errorf("the child outlived its parent: %v", err)
	}
}

package bench

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"net/http"
	"strings"

	"mediaproxy/control"
	"mediaproxy/internal/hosts"
)

// pipelineDepth is how many requests may await their replies.
const pipelineDepth = 256

// request is one to the control API. Our names need no escaping.
type request struct {
	method, path string
	body         []byte
}

func putCall(call control.CallID, settings control.CallSettings) request {
	body, _ := json.Marshal(settings) // plain data
	return request{http.MethodPut, "/v1/calls/" + string(call), body}
}

func postOffer(call control.CallID, leg control.LegID, sdp string) request {
	body, _ := json.Marshal(map[string]string{"sdp": sdp}) // plain data
	return request{http.MethodPost, fmt.Sprintf("/v1/calls/%s/legs/%s/offer", call, leg), body}
}

// pipeline sends requests on one connection without waiting for each reply, so
// that the proxy never idles. It serves them in order.
func pipeline(ctx context.Context, host *hosts.Host, api *control.Client, requests iter.Seq[request]) error {
	address := strings.TrimPrefix(api.URL, "http://")
	conn, err := host.DialContext(ctx, "tcp", address)
	if err != nil {
		return err
	}
	defer conn.Close()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	context.AfterFunc(ctx, func() { _ = conn.Close() })

	awaited, read := make(chan struct{}, pipelineDepth), make(chan struct{})
	go func() {
		defer close(read)
		replies := bufio.NewReaderSize(conn, 64<<10)
		for range awaited {
			if err := readReply(replies); err != nil {
				fail(err)
			}
		}
	}()
	// The buffer holds fewer requests than may be awaited, so it is flushed
	// before the wait for room could be a wait for itself.
	out := bufio.NewWriterSize(conn, 16<<10)
	for r := range requests {
		_, err := fmt.Fprintf(out, "%s %s HTTP/1.1\r\nHost: %s\r\nAuthorization: Bearer %s\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s",
			r.method, r.path, address, api.Token, len(r.body), r.body)
		if err != nil {
			break // Flush reports it
		}
		awaited <- struct{}{}
	}
	if err := out.Flush(); err != nil {
		fail(err)
	}
	close(awaited)
	<-read
	return context.Cause(ctx)
}

func readReply(replies *bufio.Reader) error {
	reply, err := http.ReadResponse(replies, nil)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK {
		detail, _ := io.ReadAll(reply.Body) // the status says enough without it
		return fmt.Errorf("%s: %s", reply.Status, detail)
	}
	_, err = io.Copy(io.Discard, reply.Body)
	return err
}

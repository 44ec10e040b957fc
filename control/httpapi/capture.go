package httpapi

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"mediaproxy/control"
)

const pcapType = "application/vnd.tcpdump.pcap"

func addCapture(routes huma.API, api control.API) {
	huma.Register(routes, huma.Operation{
		OperationID: "capture", Method: http.MethodGet, Path: call + "/capture", Summary: "Capture a call's packets",
		Responses: map[string]*huma.Response{"200": {
			Description: "A pcap file that grows until the call ends. The reply is broken off if the reader falls behind.",
			Content:     map[string]*huma.MediaType{pcapType: {Schema: &huma.Schema{Type: huma.TypeString, Format: "binary"}}},
		}},
	}, func(ctx context.Context, in *callInput) (*huma.StreamResponse, error) {
		packets, err := api.Capture(ctx, in.Call)
		return &huma.StreamResponse{Body: func(c huma.Context) {
			defer packets.Close()
			r, w := humago.Unwrap(c)
			w.Header().Set("Content-Type", pcapType)
			w.Header().Set("Cache-Control", "no-store")
			if r.Method != http.MethodHead && !copyLive(w, packets) {
				panic(http.ErrAbortHandler) // a clean end would pass for the whole call
			}
		}}, problem(err)
	})
}

// copyLive sends what it reads at once, and reports whether it came to the end.
func copyLive(w http.ResponseWriter, from io.Reader) bool {
	response, buffer := http.NewResponseController(w), make([]byte, 64<<10)
	var n int
	for readErr := error(nil); ; n, readErr = from.Read(buffer) {
		_ = response.SetWriteDeadline(time.Now().Add(writeTimeout))
		if _, err := w.Write(buffer[:n]); err != nil || response.Flush() != nil {
			return false
		}
		if readErr != nil {
			return errors.Is(readErr, io.EOF)
		}
		// HTTP/2 ends a stream at its deadline even if nothing is being written.
		_ = response.SetWriteDeadline(time.Time{})
	}
}

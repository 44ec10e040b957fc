package httpapi

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"mediaproxy/control"
)

const (
	eventBacklog = 65536 // more than the end of the largest call makes
	writeTimeout = 10 * time.Second
	heartbeat    = 15 * time.Second // keeps proxies on the way from closing a quiet stream
)

type eventsInput struct {
	Call  control.CallID `query:"call" doc:"Only the events of this call."`
	Types []string       `query:"types" maxItems:"64" doc:"Only events of these types, with commas between them."`
}

func addEvents(routes huma.API, api control.API) {
	schema := routes.OpenAPI().Components.Schemas.Schema(reflect.TypeFor[control.Event](), true, "")
	huma.Register(routes, huma.Operation{
		OperationID: "events", Method: http.MethodGet, Path: "/v1/events", Summary: "Follow what happens",
		Responses: map[string]*huma.Response{"200": {
			Description: "Server-sent events, each with one JSON object as its data. " +
				"A reader that falls behind gets an event named lagging, and the stream ends.",
			Content: map[string]*huma.MediaType{"text/event-stream": {Schema: schema}},
		}},
	}, func(ctx context.Context, in *eventsInput) (*huma.StreamResponse, error) {
		options := control.FeedOptions{Backlog: eventBacklog, Call: in.Call}
		for _, name := range in.Types {
			options.Types = append(options.Types, control.EventType(strings.TrimSpace(name)))
		}
		feed, err := api.Events(ctx, options)
		return &huma.StreamResponse{Body: func(c huma.Context) {
			_, w := humago.Unwrap(c)
			stream(ctx, w, feed)
		}}, problem(err)
	})
}

// stream writes a feed until it ends or the reader goes, which ends ctx.
func stream(ctx context.Context, w http.ResponseWriter, feed control.Feed) {
	frames := make(chan string, 256)
	go func() {
		defer close(frames)
		for err := error(nil); err == nil; {
			var frame string
			frame, err = nextFrame(feed)
			select {
			case frames <- frame:
			case <-ctx.Done():
				return
			}
		}
	}()
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("Cache-Control", "no-store")
	response, quiet := http.NewResponseController(w), time.NewTicker(heartbeat)
	defer quiet.Stop()
	const comment = ":\n\n"
	for frame, open := comment, true; open; {
		_ = response.SetWriteDeadline(time.Now().Add(heartbeat + writeTimeout))
		if _, err := w.Write([]byte(frame)); err != nil || len(frames) == 0 && response.Flush() != nil {
			return
		}
		select {
		case frame, open = <-frames:
		case <-quiet.C:
			frame = comment
		}
	}
}

func nextFrame(feed control.Feed) (string, error) {
	event, err := feed.Next()
	if errors.Is(err, control.ErrLagging) {
		return fmt.Sprintf("event: lagging\ndata: {\"detail\":%q}\n\n", err), err
	}
	if err != nil {
		return "", err
	}
	data, err := json.Marshal(event)
	return fmt.Sprintf("id: %d\ndata: %s\n\n", event.Seq, data), err
}

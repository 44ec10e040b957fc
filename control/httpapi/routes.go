package httpapi

import (
	"context"
	"net/http"

	"github.com/danielgtaylor/huma/v2"

	"mediaproxy/control"
)

// maxBody has room for the settings of the largest call.
const maxBody = 16 << 20

// huma reads only exported fields, so each input names its path parameters itself.
type (
	callInput struct {
		Call control.CallID `path:"call"`
	}
	legInput struct {
		Call control.CallID `path:"call"`
		Leg  control.LegID  `path:"leg"`
	}
	callBody[T any] struct {
		Call control.CallID `path:"call"`
		Body T
	}
	legBody[T any] struct {
		Call control.CallID `path:"call"`
		Leg  control.LegID  `path:"leg"`
		Body T
	}
	floorInput struct {
		Call   control.CallID      `path:"call"`
		Action control.FloorAction `path:"action" enum:"grant,revoke,clear-queue"`
		Body   *floorOrder
	}
	statusInput struct {
		Memory bool `query:"memory" doc:"Collect garbage and weigh what is left. Slow; for benchmarks."`
	}
	pageInput struct {
		After  control.CallID `query:"after" doc:"Start behind this name."`
		Limit  int            `query:"limit" minimum:"0" maximum:"10000" doc:"Default: 1000."`
		Match  string         `query:"match" doc:"Only those with this text in their name, or in a leg's user or alias."`
		Active bool           `query:"active" doc:"Only calls in which somebody talks or waits, or sessions in use."`
	}

	offer struct {
		SDP string        `json:"sdp" doc:"The offer of this leg's peer."`
		To  control.LegID `json:"to,omitempty" doc:"The leg to relay it to. Without it, the reply is our answer."`
	}
	answer struct {
		SDP string `json:"sdp" doc:"The answer of this leg's peer."`
	}
	description struct {
		SDP string `json:"sdp,omitempty"`
	}
	floorOrder struct {
		Leg control.LegID `json:"leg,omitempty" doc:"Needed by grant. Without it, revoke is for every talker."`
	}
	health struct {
		Status string `json:"status" enum:"ok"`
	}
	empty struct{}

	reply[T any] struct{ Body T }
)

// weigher is an API that can tell how much memory it uses.
type weigher interface {
	Memory(context.Context) (control.Memory, error)
}

func register(routes huma.API, api control.API) {
	const call, leg = "/v1/calls/{call}", "/v1/calls/{call}/legs/{leg}"
	described := func(sdp string, err error) (description, error) { return description{sdp}, err }

	add(routes, "put-call", http.MethodPut, call, "Create a call or change its settings",
		func(ctx context.Context, in *callBody[control.CallSettings]) (control.Call, error) {
			return api.PutCall(ctx, in.Call, in.Body)
		})
	add(routes, "get-call", http.MethodGet, call, "Show a call",
		func(ctx context.Context, in *callInput) (control.Call, error) { return api.Call(ctx, in.Call) })
	add(routes, "delete-call", http.MethodDelete, call, "End a call",
		func(ctx context.Context, in *callInput) (empty, error) { return empty{}, api.DeleteCall(ctx, in.Call) })
	add(routes, "list-calls", http.MethodGet, "/v1/calls", "List calls by name",
		func(ctx context.Context, in *pageInput) (control.CallList, error) {
			return api.Calls(ctx, control.Page(*in))
		})

	add(routes, "put-leg", http.MethodPut, leg, "Create a leg or replace its settings",
		func(ctx context.Context, in *legBody[control.LegSettings]) (control.Leg, error) {
			return api.PutLeg(ctx, in.Call, in.Leg, in.Body)
		})
	add(routes, "delete-leg", http.MethodDelete, leg, "Remove a leg",
		func(ctx context.Context, in *legInput) (empty, error) {
			return empty{}, api.DeleteLeg(ctx, in.Call, in.Leg)
		})
	add(routes, "offer", http.MethodPost, leg+"/offer", "Relay or answer the peer's offer",
		func(ctx context.Context, in *legBody[offer]) (description, error) {
			return described(api.Offer(ctx, in.Call, in.Leg, in.Body.SDP, in.Body.To))
		})
	add(routes, "invite", http.MethodPost, leg+"/invite", "Make an offer, with the codec in use",
		func(ctx context.Context, in *legBody[*empty]) (description, error) {
			return described(api.Invite(ctx, in.Call, in.Leg))
		})
	add(routes, "answer", http.MethodPost, leg+"/answer", "Take the peer's answer",
		func(ctx context.Context, in *legBody[answer]) (description, error) {
			return described(api.Answer(ctx, in.Call, in.Leg, in.Body.SDP))
		})
	add(routes, "rollback", http.MethodPost, leg+"/rollback", "Withdraw an unanswered offer",
		func(ctx context.Context, in *legBody[*empty]) (empty, error) {
			return empty{}, api.Rollback(ctx, in.Call, in.Leg)
		})

	add(routes, "floor", http.MethodPost, call+"/floor/{action}", "Grant or revoke the floor, or clear its queue",
		func(ctx context.Context, in *floorInput) (control.Floor, error) {
			var order floorOrder
			if in.Body != nil {
				order = *in.Body
			}
			return api.Floor(ctx, in.Call, in.Action, order.Leg)
		})

	add(routes, "status", http.MethodGet, "/v1/status", "Show the active path and the totals",
		func(ctx context.Context, in *statusInput) (control.Status, error) {
			status, err := api.Status(ctx)
			if scales, ok := api.(weigher); ok && in.Memory && err == nil {
				var memory control.Memory
				memory, err = scales.Memory(ctx)
				status.Memory = &memory
			}
			return status, err
		})
	add(routes, "health", http.MethodGet, "/healthz", "Answer once the proxy is ready; needs no token",
		func(context.Context, *empty) (health, error) { return health{"ok"}, nil })
	routes.OpenAPI().Paths["/healthz"].Get.Security = []map[string][]string{{}}
	addEvents(routes, api)
}

func add[In, Out any](routes huma.API, id, method, path, summary string, handle func(context.Context, *In) (Out, error)) {
	op := huma.Operation{OperationID: id, Method: method, Path: path, Summary: summary, MaxBodyBytes: maxBody}
	huma.Register(routes, op, func(ctx context.Context, in *In) (*reply[Out], error) {
		out, err := handle(ctx, in)
		return &reply[Out]{out}, problem(err)
	})
}

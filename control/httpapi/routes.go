package httpapi

import (
	"context"
	"net/http"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"mediaproxy/control"
)

const (
	maxBody     = 16 << 20 // has room for the settings of the largest call
	bodyTimeout = 30 * time.Second
)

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
	sessionInput struct {
		Session control.SessionID `path:"session"`
	}
	sessionBody[T any] struct {
		Session control.SessionID `path:"session"`
		Body    T
	}
	drainInput struct{ Body drain }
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
		SDP string        `json:"sdp,omitempty" doc:"The offer of this leg's peer. A borrowed leg needs none."`
		To  control.LegID `json:"to,omitempty" doc:"The leg to relay it to. Without it, the reply is our answer."`
	}
	answer struct {
		SDP string `json:"sdp" doc:"The answer of this leg's peer."`
	}
	sessionOffer struct {
		SDP string `json:"sdp" doc:"The client's offer, or its answer to the session's SDP."`
	}
	drain struct {
		Draining bool `json:"draining" doc:"Refuse new calls and sessions."`
	}
	description struct {
		SDP string `json:"sdp,omitempty"`
	}
	floorOrder struct {
		Leg control.LegID `json:"leg,omitempty" doc:"Needed by grant. Without it, revoke is for every talker."`
	}
	health struct {
		Status       string `json:"status" enum:"ok,draining,degraded" doc:"Degraded if store_failing is set."`
		Draining     bool   `json:"draining,omitempty" doc:"New calls and sessions are refused."`
		StoreFailing bool   `json:"store_failing,omitempty" doc:"State is not being stored. The status says why."`
	}
	empty struct{}

	reply[T any] struct{ Body T }
)

// weigher is an API that can tell how much memory it uses.
type weigher interface {
	Memory(context.Context) (control.Memory, error)
}

const (
	call    = "/v1/calls/{call}"
	leg     = call + "/legs/{leg}"
	session = "/v1/sessions/{session}"
)

func described(sdp string, err error) (description, error) { return description{sdp}, err }

func register(routes huma.API, api control.API) {
	addCalls(routes, api)
	addSessions(routes, api)
	addProxy(routes, api)
	addEvents(routes, api)
	addCapture(routes, api)
}

func addCalls(routes huma.API, api control.API) {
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
	add(routes, "history", http.MethodGet, call+"/history", "Show a call's latest talk bursts and control messages",
		func(ctx context.Context, in *callInput) (control.History, error) { return api.History(ctx, in.Call) })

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
			return api.Floor(ctx, in.Call, in.Action, orZero(in.Body).Leg)
		})
}

func addSessions(routes huma.API, api control.Sessions) {
	add(routes, "put-session", http.MethodPut, session, "Create a pre-established session or replace its settings",
		func(ctx context.Context, in *sessionBody[control.LegSettings]) (control.Session, error) {
			return api.PutSession(ctx, in.Session, in.Body)
		})
	add(routes, "offer-session", http.MethodPost, session+"/offer", "Take the client's SDP and return ours",
		func(ctx context.Context, in *sessionBody[sessionOffer]) (description, error) {
			return described(api.OfferSession(ctx, in.Session, in.Body.SDP))
		})
	add(routes, "get-session", http.MethodGet, session, "Show a session",
		func(ctx context.Context, in *sessionInput) (control.Session, error) {
			return api.Session(ctx, in.Session)
		})
	add(routes, "delete-session", http.MethodDelete, session, "End a session",
		func(ctx context.Context, in *sessionInput) (empty, error) {
			return empty{}, api.DeleteSession(ctx, in.Session)
		})
	add(routes, "list-sessions", http.MethodGet, "/v1/sessions", "List sessions by name",
		func(ctx context.Context, in *pageInput) (control.SessionList, error) {
			return api.Sessions(ctx, control.Page(*in))
		})

	add(routes, "borrow", http.MethodPost, leg+"/borrow", "Make a session a leg of a call",
		func(ctx context.Context, in *legBody[control.Loan]) (control.Leg, error) {
			return api.Borrow(ctx, in.Call, in.Leg, in.Body)
		})
	add(routes, "connect", http.MethodPost, leg+"/connect", "Tell a borrowed session's client of the call",
		func(ctx context.Context, in *legBody[*control.Connect]) (empty, error) {
			return empty{}, api.Connect(ctx, in.Call, in.Leg, orZero(in.Body))
		})
	add(routes, "disconnect", http.MethodPost, leg+"/disconnect", "Give a session back, and tell its client",
		func(ctx context.Context, in *legBody[*control.Disconnect]) (empty, error) {
			return empty{}, api.Disconnect(ctx, in.Call, in.Leg, orZero(in.Body))
		})
}

func addProxy(routes huma.API, api control.API) {
	add(routes, "drain", http.MethodPut, "/v1/drain", "Refuse new calls and sessions, or take them again",
		func(ctx context.Context, in *drainInput) (control.Status, error) {
			return api.Drain(ctx, in.Body.Draining)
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
		func(ctx context.Context, _ *empty) (health, error) {
			status, err := api.Status(ctx)
			if err != nil {
				return health{}, &control.Error{Kind: control.ErrFull, Detail: "the media plane does not answer"}
			}
			return healthOf(status), nil
		})
	routes.OpenAPI().Paths["/healthz"].Get.Security = []map[string][]string{{}}
}

// healthOf needs no token, so it leaves out the cause of trouble, which may name files and hosts.
func healthOf(s control.Status) health {
	h := health{Status: "ok", Draining: s.Draining, StoreFailing: s.Trouble != ""}
	if h.Draining {
		h.Status = "draining"
	}
	if h.StoreFailing {
		h.Status = "degraded"
	}
	return h
}

// orZero reads a body that may be left out.
func orZero[T any](body *T) (value T) {
	if body != nil {
		value = *body
	}
	return value
}

func add[In, Out any](routes huma.API, id, method, path, summary string, handle func(context.Context, *In) (Out, error)) {
	op := huma.Operation{OperationID: id, Method: method, Path: path, Summary: summary, MaxBodyBytes: maxBody, BodyReadTimeout: bodyTimeout}
	huma.Register(routes, op, func(ctx context.Context, in *In) (*reply[Out], error) {
		out, err := handle(ctx, in)
		return &reply[Out]{out}, problem(err)
	})
}

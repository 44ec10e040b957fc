package control

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
)

// Client is the API of a proxy, reached over HTTP.
type Client struct {
	URL   string       // such as http://127.0.0.1:7380
	Token string       // empty if the proxy has none
	HTTP  *http.Client // nil means http.DefaultClient
}

var _ API = (*Client)(nil)

// exchange is the body of every negotiation request and reply.
type exchange struct {
	SDP string `json:"sdp,omitempty"`
	To  LegID  `json:"to,omitempty"`
}

type nothing struct{}

// PutCall implements API.
func (c *Client) PutCall(ctx context.Context, call CallID, settings CallSettings) (Call, error) {
	return send[Call](ctx, c, http.MethodPut, callPath(call), settings)
}

// PutLeg implements API.
func (c *Client) PutLeg(ctx context.Context, call CallID, leg LegID, settings LegSettings) (Leg, error) {
	return send[Leg](ctx, c, http.MethodPut, legPath(call, leg), settings)
}

// Offer implements API.
func (c *Client) Offer(ctx context.Context, call CallID, leg LegID, sdp string, to LegID) (string, error) {
	return c.negotiate(ctx, legPath(call, leg)+"/offer", exchange{SDP: sdp, To: to})
}

// Invite implements API.
func (c *Client) Invite(ctx context.Context, call CallID, leg LegID) (string, error) {
	return c.negotiate(ctx, legPath(call, leg)+"/invite", exchange{})
}

// Answer implements API.
func (c *Client) Answer(ctx context.Context, call CallID, leg LegID, sdp string) (string, error) {
	return c.negotiate(ctx, legPath(call, leg)+"/answer", exchange{SDP: sdp})
}

// Rollback implements API.
func (c *Client) Rollback(ctx context.Context, call CallID, leg LegID) error {
	_, err := c.negotiate(ctx, legPath(call, leg)+"/rollback", exchange{})
	return err
}

// Floor implements API.
func (c *Client) Floor(ctx context.Context, call CallID, action FloorAction, leg LegID) (Floor, error) {
	body := struct {
		Leg LegID `json:"leg,omitempty"`
	}{leg}
	return send[Floor](ctx, c, http.MethodPost, callPath(call)+"/floor/"+segment(string(action)), body)
}

// DeleteLeg implements API.
func (c *Client) DeleteLeg(ctx context.Context, call CallID, leg LegID) error {
	_, err := do[nothing](ctx, c, http.MethodDelete, legPath(call, leg), nil)
	return err
}

// DeleteCall implements API.
func (c *Client) DeleteCall(ctx context.Context, call CallID) error {
	_, err := do[nothing](ctx, c, http.MethodDelete, callPath(call), nil)
	return err
}

// Call implements API.
func (c *Client) Call(ctx context.Context, call CallID) (Call, error) {
	return do[Call](ctx, c, http.MethodGet, callPath(call), nil)
}

// Calls implements API.
func (c *Client) Calls(ctx context.Context, page Page) (CallList, error) {
	return do[CallList](ctx, c, http.MethodGet, "/v1/calls?"+page.query(), nil)
}

func (p Page) query() string {
	return url.Values{
		"after": {string(p.After)}, "limit": {strconv.Itoa(p.Limit)}, "match": {p.Match}, "active": {strconv.FormatBool(p.Active)},
	}.Encode()
}

// History implements API.
func (c *Client) History(ctx context.Context, call CallID) (History, error) {
	return do[History](ctx, c, http.MethodGet, callPath(call)+"/history", nil)
}

// Capture implements API. A reader that falls behind gets io.ErrUnexpectedEOF.
func (c *Client) Capture(ctx context.Context, call CallID) (io.ReadCloser, error) {
	return c.open(ctx, http.MethodGet, callPath(call)+"/capture", nil)
}

// Drain implements API.
func (c *Client) Drain(ctx context.Context, draining bool) (Status, error) {
	body := struct {
		Draining bool `json:"draining"`
	}{draining}
	return send[Status](ctx, c, http.MethodPut, "/v1/drain", body)
}

// Status implements API.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return do[Status](ctx, c, http.MethodGet, "/v1/status", nil)
}

// Memory has the proxy collect its garbage and weigh what is left. That takes
// seconds with a million legs, so it is for benchmarks and not for polling.
func (c *Client) Memory(ctx context.Context) (Memory, error) {
	status, err := do[Status](ctx, c, http.MethodGet, "/v1/status?memory=true", nil)
	if err == nil && status.Memory == nil {
		err = errors.New("the proxy does not report its memory")
	}
	if err != nil {
		return Memory{}, err
	}
	return *status.Memory, nil
}

// Events implements API. The server sets the backlog.
func (c *Client) Events(ctx context.Context, options FeedOptions) (Feed, error) {
	types := make([]string, len(options.Types))
	for i, t := range options.Types {
		types[i] = string(t)
	}
	query := url.Values{"call": {string(options.Call)}, "types": {strings.Join(types, ",")}}
	body, err := c.open(ctx, http.MethodGet, "/v1/events?"+query.Encode(), nil)
	if err != nil {
		return nil, err
	}
	return &remoteFeed{body: body, lines: bufio.NewScanner(body)}, nil
}

// remoteFeed reads server-sent events.
type remoteFeed struct {
	body  io.Closer
	lines *bufio.Scanner
}

func (f *remoteFeed) Next() (event Event, err error) {
	defer func() {
		if err != nil {
			_ = f.body.Close()
		}
	}()
	for f.lines.Scan() {
		if f.lines.Text() == "event: lagging" {
			return event, ErrLagging
		}
		if data, ok := bytes.CutPrefix(f.lines.Bytes(), []byte("data: ")); ok {
			err = json.Unmarshal(data, &event)
			return event, err
		}
	}
	if err := f.lines.Err(); err != nil {
		return event, fmt.Errorf("read events: %w", err)
	}
	return event, io.EOF
}

func (c *Client) negotiate(ctx context.Context, path string, body exchange) (string, error) {
	reply, err := send[exchange](ctx, c, http.MethodPost, path, body)
	return reply.SDP, err
}

func callPath(call CallID) string { return "/v1/calls/" + segment(string(call)) }

func legPath(call CallID, leg LegID) string { return callPath(call) + "/legs/" + segment(string(leg)) }

// segment escapes dots too, or a name such as ".." would climb the path.
func segment(name string) string { return strings.ReplaceAll(url.PathEscape(name), ".", "%2E") }

func send[Reply, Body any](ctx context.Context, c *Client, method, path string, body Body) (reply Reply, err error) {
	data, err := json.Marshal(body)
	if err != nil {
		return reply, fmt.Errorf("%s %s: %w", method, path, err)
	}
	return do[Reply](ctx, c, method, path, data)
}

func do[Reply any](ctx context.Context, c *Client, method, path string, body []byte) (reply Reply, err error) {
	response, err := c.open(ctx, method, path, body)
	if err != nil {
		return reply, err
	}
	defer func() { _ = response.Close() }()
	data, err := io.ReadAll(response)
	if err == nil && len(data) > 0 {
		err = json.Unmarshal(data, &reply)
	}
	if err != nil {
		return reply, fmt.Errorf("%s %s: read the reply: %w", method, path, err)
	}
	return reply, nil
}

// open makes a request and returns the body of a successful reply.
func (c *Client) open(ctx context.Context, method, path string, body []byte) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, strings.TrimSuffix(c.URL, "/")+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if body != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	if c.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.Token)
	}
	client := c.HTTP
	if client == nil {
		client = http.DefaultClient
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode < http.StatusMultipleChoices {
		return response.Body, nil
	}
	defer func() { _ = response.Body.Close() }()
	var problem struct {
		Detail string `json:"detail"`
	}
	if json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(&problem) != nil || problem.Detail == "" {
		problem.Detail = method + " " + path + ": " + response.Status
	}
	return nil, &Error{Kind: Kind(response.StatusCode), Detail: problem.Detail}
}

package control

import (
	"context"
	"net/http"
)

// PutSession implements API.
func (c *Client) PutSession(ctx context.Context, session SessionID, settings LegSettings) (Session, error) {
	return send[Session](ctx, c, http.MethodPut, sessionPath(session), settings)
}

// OfferSession implements API.
func (c *Client) OfferSession(ctx context.Context, session SessionID, sdp string) (string, error) {
	return c.negotiate(ctx, sessionPath(session)+"/offer", exchange{SDP: sdp})
}

// DeleteSession implements API.
func (c *Client) DeleteSession(ctx context.Context, session SessionID) error {
	_, err := do[nothing](ctx, c, http.MethodDelete, sessionPath(session), nil)
	return err
}

// Session implements API.
func (c *Client) Session(ctx context.Context, session SessionID) (Session, error) {
	return do[Session](ctx, c, http.MethodGet, sessionPath(session), nil)
}

// Sessions implements API.
func (c *Client) Sessions(ctx context.Context, page Page) (SessionList, error) {
	return do[SessionList](ctx, c, http.MethodGet, "/v1/sessions?"+page.query(), nil)
}

// Borrow implements API.
func (c *Client) Borrow(ctx context.Context, call CallID, leg LegID, loan Loan) (Leg, error) {
	return send[Leg](ctx, c, http.MethodPost, legPath(call, leg)+"/borrow", loan)
}

// Connect implements API.
func (c *Client) Connect(ctx context.Context, call CallID, leg LegID, connect Connect) error {
	_, err := send[nothing](ctx, c, http.MethodPost, legPath(call, leg)+"/connect", connect)
	return err
}

// Disconnect implements API.
func (c *Client) Disconnect(ctx context.Context, call CallID, leg LegID, disconnect Disconnect) error {
	_, err := send[nothing](ctx, c, http.MethodPost, legPath(call, leg)+"/disconnect", disconnect)
	return err
}

func sessionPath(session SessionID) string { return "/v1/sessions/" + segment(string(session)) }

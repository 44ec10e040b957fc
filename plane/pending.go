package plane

import (
	"context"

	"mediaproxy/control"
)

var errPending = refuse(control.ErrConflict, "not implemented")

func (p *Plane) PutSession(context.Context, control.SessionID, control.LegSettings) (control.Session, error) {
	return control.Session{}, errPending
}
func (p *Plane) OfferSession(context.Context, control.SessionID, string) (string, error) {
	return "", errPending
}
func (p *Plane) DeleteSession(context.Context, control.SessionID) error { return errPending }
func (p *Plane) Session(context.Context, control.SessionID) (control.Session, error) {
	return control.Session{}, errPending
}
func (p *Plane) Sessions(context.Context, control.Page) (control.SessionList, error) {
	return control.SessionList{}, errPending
}
func (p *Plane) Borrow(context.Context, control.CallID, control.LegID, control.Loan) (control.Leg, error) {
	return control.Leg{}, errPending
}
func (p *Plane) Connect(context.Context, control.CallID, control.LegID, control.Connect) error {
	return errPending
}
func (p *Plane) Disconnect(context.Context, control.CallID, control.LegID, control.Disconnect) error {
	return errPending
}

package sip

import (
	"errors"
	"fmt"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// refusal is a failure response. Its text goes in a Warning header.
type refusal struct {
	status  int
	text    string
	headers []sipstack.Header
	info    *mcxml.Info
}

func (r refusal) Error() string { return r.text }

func refuse(status int, text string, headers ...sipstack.Header) refusal {
	return refusal{status: status, text: text, headers: headers}
}

// The warnings of TS 24.379 clause 4.4.2, each with the status that it goes with.
var (
	errAuthorisation   = refuse(403, "101 service authorisation failed")
	errAffiliations    = refuse(486, "102 too many simultaneous affiliations")
	errNoFocus         = refuse(403, "104 isfocus not assigned")
	errPrivateCall     = refuse(403, "107 user not authorised to make private calls")
	errNotMember       = refuse(403, "116 user is not part of the MCPTT group")
	errIsPrearranged   = refuse(404, "117 the group identity indicated in the request is a prearranged group")
	errIsChat          = refuse(404, "118 the group identity indicated in the request is a chat group")
	errInitiate        = refuse(403, "119 user is not authorised to initiate the group call")
	errNotAffiliated   = refuse(403, "120 user is not affiliated to this group")
	errParticipants    = refuse(486, "122 too many participants")
	errAutomatic       = refuse(403, "125 user not authorised to make private call with automatic commencement")
	errManual          = refuse(403, "126 user not authorised to make private call with manual commencement")
	errNotCallable     = refuse(403, "127 user not authorised to be called in private call")
	errIntegrity       = refuse(403, "139 integrity protection check failed")
	errEncrypted       = refuse(403, "140 unable to decrypt XML content")
	errUnknownUser     = refuse(404, "141 user unknown to the participating function")
	errNoController    = refuse(404, "142 unable to determine the controlling function")
	errForceAnswer     = refuse(403, "143 not authorised to force auto answer")
	errThisCallee      = refuse(403, "144 user not authorised to call this particular user")
	errNoCallee        = refuse(403, "145 unable to determine called party")
	errNoSettings      = refuse(480, "146 T-PF unable to determine the service settings for the called user")
	errCombination     = refuse(403, "150 invalid combinations of data received in MIME body")
	errEveryCallee     = refuse(403, "153 user not authorised to call any of the users requested in the first-to-answer call")
	errAmbient         = refuse(403, "154 user not authorised to make ambient listening call")
	errFirstToAnswer   = refuse(403, "156 user not authorised to originate a first-to-answer call")
	errThisCaller      = refuse(403, "159 user not authorised to be called by this originating user")
	errTooManyBindings = refuse(486, "164 maximum number of service authorizations reached")
	errAliasChange     = refuse(403, "201 user not authorized to change the functional alias status")
)

// The warnings that ride on a 200.
const (
	warnIncomplete  = "111 group call proceeded without all required group members"
	warnExists      = "123 MCPTT session already exists"
	warnInfoPending = "149 SIP INFO request pending"
)

var (
	errOverload   = refuse(500, "the server is short of resources", header("Retry-After", "5"))
	errFull       = refuse(503, "the server takes nothing new at present", header("Retry-After", "5"))
	errFault      = refuse(500, "the server met a fault of its own")
	errRestarted  = refuse(500, "the server has restarted", header("Retry-After", "1"))
	errUnknownURI = refuse(404, "the Request-URI names no function of this server")
	errNoSession  = refuse(404, "there is no such session")
	errNoDialog   = refuse(481, "there is no such dialog")
	errOutOfOrder = refuse(500, "CSeq is out of order")
	errEntityTag  = refuse(412, "the entity tag is unknown")
	errEnded      = refuse(480, "the call has ended")
	errGlare      = refuse(491, "another offer is in progress")
	errMethod     = refuse(405, "the method is not supported here", header("Allow", methods))
	errNoContact  = malformed("there is no usable Contact")
	errOtherUser  = notAllowed("the request being about another user")
)

func notAllowed(reason string) refusal { return refuse(403, "100 function not allowed due to "+reason) }

func malformed(format string, args ...any) refusal { return refuse(400, fmt.Sprintf(format, args...)) }

// badBody explains why a body could not be read.
func badBody(kind mcxml.MediaType, err error) error {
	if errors.Is(err, mcxml.ErrEncrypted) {
		return errEncrypted
	}
	return malformed("bad %s: %v", kind, err)
}

// failure turns an error, of ours or of the media plane, into a response.
func (f *Function) failure(err error) *sipstack.Message {
	var r refusal
	switch {
	case errors.As(err, &r):
	case errors.Is(err, control.ErrFull):
		r = errFull
		r.text += ": " + err.Error()
	case errors.Is(err, control.ErrInvalid), errors.Is(err, control.ErrConflict):
		r = refuse(488, err.Error())
	case errors.Is(err, control.ErrNotFound):
		r = errEnded
	default:
		f.log.Error("the media plane failed", "error", err)
		r = refuse(500, "the media plane failed")
	}
	response := sipstack.Response(r.status, f.stack.Warning(r.text)).With(r.headers...)
	if r.info != nil {
		attach(response, r.info.Part())
	}
	return response
}

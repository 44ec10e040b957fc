package floor

import (
	"errors"
	"time"
)

// Arbiter is the floor control of one call, as its owner drives it. Methods
// that take an Output append to it. A member that has not joined is ignored.
type Arbiter interface {
	// Join adds a member and tells it who has the floor. Joining again only
	// updates the settings, and repeats the Answer as far as it still holds.
	Join(out *Output, now time.Time, id MemberID, m Member, implicit Implicit) Answer
	// Update changes a member's settings. An implicit request here is that of
	// an upgrade to emergency or imminent peril, and pre-empts: pass one only
	// if call control has allowed the upgrade.
	Update(out *Output, now time.Time, id MemberID, m Member, implicit Implicit) Answer
	// Leave removes a member, with its grants and requests.
	Leave(out *Output, now time.Time, id MemberID)
	// Resend tells one member the state of the floor again, for when earlier
	// messages cannot have reached it.
	Resend(out *Output, now time.Time, id MemberID)
	// Receive handles a member's message, and keeps no reference to it. An
	// error means that it was dropped. A stray Floor Ack is no error, since
	// clients send those to keep their NAT open.
	Receive(out *Output, now time.Time, from MemberID, m Message) error

	// Heard reports when the first and the latest packet of a grant came.
	// Call it for each talker that has spoken before any other method.
	Heard(ssrc SSRC, first, last time.Time)
	// Trespass reports speech from a member that matches no talker. It may be
	// called for every such packet that has a payload.
	Trespass(out *Output, now time.Time, id MemberID)
	// Tick runs the timers that are due. An early Tick is harmless.
	Tick(out *Output, now time.Time)
	// Deadline returns when Tick is next needed, if at all.
	Deadline() (at time.Time, ok bool)

	// AppendTalkers appends the bursts to be forwarded, oldest first.
	AppendTalkers(dst []Talker) []Talker
	// Hears reports whether a member is to be sent a talker's speech. Speech
	// never returns to the member it came from: a non-controlling function
	// hands its own talkers' speech to its other members itself.
	Hears(listener MemberID, t Talker) bool
	// Snapshot describes the floor.
	Snapshot() Snapshot

	// AppendState appends what a new machine needs to go on from here. It holds
	// neither the policy nor the members' settings, and takes no room for a
	// member that has only listened. Store it when an Output says Changed.
	AppendState(dst []byte) []byte
	// Restore makes a new machine go on from a stored state, or from none if
	// that is empty, with these members. It sends nothing: set up forwarding from
	// AppendTalkers, and Tick at the Deadline. A stored member that is not given
	// has left. Talkers have a whole T1 from now, and the other timers have run
	// on. After an error the machine is still new.
	Restore(now time.Time, state []byte, members map[MemberID]Member) error

	// SetPolicy changes the policy in mid-call, unless it is invalid.
	SetPolicy(out *Output, now time.Time, p Policy) error
	// Close stops all speech, messages and timers for good (§6.3.4.6.2).
	Close(out *Output)
}

// Why a message or a command was refused.
var (
	// ErrNoProcedure means that it has no meaning in the current state (§6.3.4.1).
	ErrNoProcedure = errors.New("floor: no procedure in this state")
	// ErrRateLimited means that the member has exceeded [Policy.MessageRate].
	ErrRateLimited = errors.New("floor: too many messages")
	// ErrNotAllowed means that the member lacks the right.
	ErrNotAllowed = errors.New("floor: member is not allowed to")
	// ErrNoMember means that the member has not joined.
	ErrNoMember = errors.New("floor: no such member")
)

// MemberID names a member within its call. The machine's owner chooses it.
type MemberID uint32

// Member is what was configured and negotiated for one leg of a call.
type Member struct {
	User  string // MCPTT ID
	Alias string // functional alias; if empty, the one in its Floor Request is shown
	// ParticipantType goes into Track Info at a non-controlling function.
	ParticipantType string

	MaxPriority Priority // mc_priority, or 0 if none was negotiated
	// Entitlement lets its requests claim emergency or imminent peril even
	// while the call is neither.
	Entitlement CallType
	Queueing    bool // mc_queueing
	ReceiveOnly bool
	Privacy     bool // others are not told its identity, alias or location
	MayCancel   bool // others' queued requests
	MayRevoke   bool // others' grants
	// Initiator is the member that talks in a broadcast, or that is listened to
	// in ambient listening, whichever side placed that call.
	Initiator bool
	// Solo keeps it off the list of those who may talk alongside others in a
	// multi-talker call.
	Solo    bool
	Hearing Hearing

	Release13 bool // send nothing that a Release 13 client would choke on
	// Acks makes Floor Granted, Taken and Idle ask for Floor Ack, and repeats
	// them until it comes. A member that multiplexes needs this, because it
	// cannot place speech whose announcement was lost.
	Acks bool

	// Relay marks a non-controlling function below this one. Track Info is
	// honoured from any member, but only a Relay may fill the queue, and only a
	// Relay or a member with no User is believed about who is talking.
	Relay bool
	// Upstream marks a non-controlling function's leg to the controlling one.
	// It is read only by Join, and a Server ignores it.
	Upstream bool
}

// Hearing says whom a member hears while two talk under dual floor (§6.3.6).
type Hearing uint8

// The choices. The overridden talker always hears the overriding one.
const (
	HearBoth Hearing = iota
	HearOverriding
	HearOverridden
)

// Implicit is the floor request that an SDP offer may carry (§14.2.5).
type Implicit struct {
	Request bool // mc_implicit_request
	// SSRC is the offerer's a=ssrc, or 0. It is used unless the call already
	// has it; the caller should withhold one that is in use elsewhere.
	SSRC SSRC
}

// Answer is what the SDP answer says about an implicit request (§14.3).
type Answer struct {
	Accepted bool // mc_implicit_request
	Granted  bool // mc_granted, if the offer had it
	SSRC     SSRC // mc_ssrc, or 0 if only Floor Granted will tell
}

// Talker is a burst of speech that may be forwarded.
type Talker struct {
	Member     MemberID // where the speech comes from
	SSRC       SSRC
	User       string // given even if the talker asked for privacy
	Alias      string
	Priority   Priority
	Since      time.Time
	Overriding bool // the second talker of dual floor
	Revoked    bool // in its grace period
}

// Waiter is a queued request.
type Waiter struct {
	Member   MemberID
	User     string
	Priority Priority
}

// State is the state of a call's floor (§6.3.4).
type State string

// The states.
const (
	StateIdle          State = "idle"
	StateTaken         State = "taken"
	StatePendingRevoke State = "pending_revoke"
	StateReleasing     State = "releasing"
)

// Snapshot is a copy of a floor's state.
type Snapshot struct {
	State   State
	Talkers []Talker
	Queue   []Waiter // in the order of service
}

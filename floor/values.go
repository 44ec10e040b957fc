package floor

// Priority ranks floor requests; 255 is the highest. Zero stands for the
// default, as that is what clients send when they negotiated none.
type Priority uint8

// Cause says why a request was denied or a grant revoked. The two messages
// number their causes separately.
type Cause uint16

// The causes of Floor Deny (§8.2.6.2).
const (
	DenyTaken       Cause = 1
	DenyInternal    Cause = 2
	DenyAlone       Cause = 3
	DenyRetryAfter  Cause = 4
	DenyReceiveOnly Cause = 5
	DenyNoResources Cause = 6
	DenyQueueFull   Cause = 7
	DenyOther       Cause = 255
)

// The causes of Floor Revoke (§8.2.10.2).
const (
	RevokeAlone        Cause = 1
	RevokeTooLong      Cause = 2
	RevokeNoPermission Cause = 3
	RevokePreempted    Cause = 4
	RevokeNoResources  Cause = 6
	RevokeByRequest    Cause = 7
	RevokeOther        Cause = 255
)

// QueueInfo is a request's place in the queue (§8.2.3.5).
type QueueInfo struct {
	Position uint8 // from 1, or one of the two special values
	Priority Priority
}

// The special queue positions.
const (
	NotQueued        = 254
	PositionWithheld = 255
)

// Source is the kind of entity that sends a Floor Ack (§8.2.3.12).
type Source uint16

// The sources.
const (
	FromParticipant Source = iota
	FromParticipating
	FromControlling
	FromNonControlling
)

// Indicator is the set of flags that describes the call (§8.2.3.15).
type Indicator uint16

// The flags A to I.
const (
	IndicatorNormal Indicator = 0x8000 >> iota
	IndicatorBroadcast
	IndicatorSystem
	IndicatorEmergency
	IndicatorImminentPeril
	IndicatorQueueing
	IndicatorDualFloor
	IndicatorTemporaryGroup
	IndicatorMultiTalker
)

// QueuePurpose tells the uses of Queued Floor Requests apart (§8.2.3.23).
type QueuePurpose uint16

// The purposes.
const (
	CancelRequest QueuePurpose = iota
	CancelResult
	CancelNotification
)

// QueueResult is the outcome of cancelling queued requests (§8.2.3.25).
type QueueResult uint16

// The results.
const (
	CancelDone          QueueResult = 0
	CancelNotAuthorized QueueResult = 1
	CancelQueueEmpty    QueueResult = 2
	CancelNoneQueued    QueueResult = 3
	CancelSomeNotQueued QueueResult = 5
)

package control

import "time"

// How much of its past a call keeps.
const (
	HistoryMessages = 128
	HistoryBursts   = 64
)

// History is the recent past of a call's floor, oldest first. A restart clears it.
type History struct {
	Now      time.Time `json:"now" doc:"By the proxy's clock."`
	Bursts   []Burst   `json:"bursts"`
	Messages []Message `json:"messages"`
}

// Burst is one turn to talk.
type Burst struct {
	Talker
	Start time.Time `json:"start"`
	End   time.Time `json:"end,omitzero" doc:"Absent while it lasts."`
}

// Message is a control message, or several of one type that went the same way together.
type Message struct {
	Time     time.Time `json:"time"`
	Type     string    `json:"type" doc:"Such as Floor Request or Connect."`
	Outbound bool      `json:"outbound" doc:"We sent it."`
	Leg      LegID     `json:"leg,omitempty" doc:"Of the first. Absent if that leg is gone."`
	Count    int       `json:"count"`
}

// Package floor implements the MCPTT media plane control protocols of 3GPP
// TS 24.380: their messages, and the state machines that decide who may talk.
// It has no sockets, goroutines, clock or randomness of its own. Clause numbers
// refer to TS 24.380.
//
// [Split] cuts a datagram into [Message] views, and [Build] appends a message
// to a buffer. Neither allocates.
//
// There are three machines: the floor control [Server], the [NonControlling]
// function, and a handset's [Participant]. The first two are both an [Arbiter].
// None is safe for concurrent use. Their owner runs this loop:
//
//  1. Report each talker's speech with Heard.
//  2. Call Receive, Join, Tick or the like with the time and an [Output].
//  3. If the Output says Rerouted, set up forwarding from AppendTalkers and Hears.
//  4. If it says Changed, store AppendState, so that Restore can go on from there.
//  5. Send its packets, publish its events and Reset it.
//  6. Arrange to call Tick at the Deadline.
package floor

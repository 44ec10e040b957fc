// Package floor implements the MCPTT media plane control protocols of 3GPP
// TS 24.380: their messages, and the state machines that decide who may talk.
// It has no sockets, goroutines, clock or randomness of its own. Clause numbers
// refer to TS 24.380.
//
// [Split] cuts a datagram into [Message] views, and [Build] appends a message
// to a buffer. Neither allocates.
package floor

// Package interop holds the tests that run the real binary with other people's
// SIP software: SIPp and Kamailio, from Debian's sip-tester and kamailio. Each
// test starts them itself, in a network namespace of its own.
package interop

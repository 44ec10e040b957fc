// Package keepalived holds the shipped configuration, so that the tests and the
// benchmark run just what users get.
package keepalived

import _ "embed" // for the file

// Config is keepalived.conf.
//
//go:embed keepalived.conf
var Config string

// Package failover is a rig of two proxies, Redis and keepalived on throwaway
// hosts, for the tests and the benchmark. Its tests kill the real binary in
// every way that calls should outlive.
package failover

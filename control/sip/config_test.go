package sip

import (
	"net/netip"
	"testing"

	"mediaproxy/control"
)

func TestAFaultInTheConfigurationNamesItsKey(t *testing.T) {
	l := parallel(t)
	must(l.plane.Drain(t.Context(), true)) // no check may depend on making a call
	for want, change := range map[string]func(*Config){
		"psi:":                          func(c *Config) { c.PSI = "mcptt" },
		"controlling_psi: must differ":  func(c *Config) { c.ControllingPSI = c.PSI },
		"private_controller:":           func(c *Config) { c.PrivateController = "tel:1" },
		"outbound_proxy:":               func(c *Config) { c.OutboundProxy = "sip:proxy;transport=sctp" },
		"trusted:":                      func(c *Config) { c.Trusted = []string{"localhost"} },
		"tokens.issuer:":                func(c *Config) { c.Tokens.Issuer = "" },
		"tokens: needs one":             func(c *Config) { c.Tokens.JWKSURL = "https://idms.example/keys" },
		"tokens.key_file:":              func(c *Config) { c.Tokens.KeyFile += ".absent" },
		"tokens.jwks_url:":              func(c *Config) { c.Tokens.KeyFile, c.Tokens.JWKSURL = "", "keys.json" },
		"max_authorizations:":           func(c *Config) { c.MaxAuthorizations = -1 },
		"emergency_timeout_ms:":         func(c *Config) { c.EmergencyTimeout = 1 << 62 },
		"resource_priority: two":        func(c *Config) { c.ResourcePriority = map[control.Priority]string{control.Normal: "mcpttp.15"} },
		"floor.t1_ms":                   func(c *Config) { c.Floor.T1 = 60000 },
		"groups[1].floor.max_talkers":   func(c *Config) { c.Groups[1].Floor = &control.FloorPolicy{MaxTalkers: 99} },
		"users[0].id:":                  func(c *Config) { c.Users[0].ID = "dan smith" },
		"users[2].id:":                  func(c *Config) { c.Users[2].ID = "sip:ann@LAB.example" },
		"users[0].profiles: exactly":    func(c *Config) { c.Users[0].Profiles = []Profile{{Index: 1}, {Index: 2}} },
		"users[1]: with profiles":       func(c *Config) { c.Users[1].Profiles = []Profile{{}} },
		"groups[0].type:":               func(c *Config) { c.Groups[0].Type = "adhoc" },
		"groups[0].required:":           func(c *Config) { c.Groups[0].Required = []string{id("dan")} },
		"groups[0].min_answers:":        func(c *Config) { c.Groups[0].MinAnswers = 4 },
		"groups[0].members: the group ": func(c *Config) { c.Groups[0].Members = []string{yard} },
	} {
		config := baseConfig(t)
		change(&config)
		if err := l.Reload(config); err == nil {
			t.Errorf("%s was accepted", want)
		} else {
			contains(t, err.Error(), want)
		}
	}
	l.holds(0, 0)

	l.config.user("dan").Allow = []string{"privat-call"}
	l.reload()
	l.logged.Lock()
	defer l.logged.Unlock()
	contains(t, l.logged.String(), "privat-call")
}

func TestStartRefusesAnAddressThatItCannotUse(t *testing.T) {
	l := parallel(t)
	_, err := Start(l.plane, l.config, Options{Addr: l.addr()})
	contains(t, err.Error(), "listen for SIP")
	_, err = Start(l.plane, l.config, Options{Addr: netip.MustParseAddrPort("0.0.0.0:0")})
	contains(t, err.Error(), "wildcard")
}

package sip

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"mediaproxy/internal/idms"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/siptest"
)

// thirdParty sends the REGISTER that a core sends for a client.
func thirdParty(core, client *siptest.Phone, token string, inner []string, outer ...string) siptest.Message {
	register := client.Compose(client.Dialog("sip:ims.example"), "REGISTER", mcxml.Parts{client.Credentials(token)}, inner...)
	parts := mcxml.Parts{
		raw(mcxml.TypeSIP, strings.Replace(string(register.Bytes()), "REGISTER sip:ims.example SIP/2.0", "SIP/2.0 200 OK", 1)),
		{Type: mcxml.TypeSIP, Data: register.Bytes()},
	}
	return core.Ask("REGISTER", "sip:lab.example", parts, append([]string{"To: <" + client.IMPU + ">"}, outer...)...)
}

func (l *lab) binding(p *siptest.Phone) client {
	c, _ := l.clients.get(clientKey(p.User, p.Settings.ClientID))
	return c
}

func TestThirdPartyRegisterBindsAndRoutesThroughTheCore(t *testing.T) { // 7.3.2
	l := parallel(t)
	core, bob, ann := l.phone("scscf"), l.phone("bob"), l.login("ann")
	thirdParty(core, bob, "forged", nil).Is(403, `"101 `)
	thirdParty(core, bob, tokenOf("bob"), nil, "Expires: 600").Is(200).Says("Expires", "600").Tells(mcxml.Info{})
	equal(t, "the IMPU", l.binding(bob).IMPU, bob.IMPU)
	ann.Dial(private, to("bob")).Outcome().Is(480, `"146 `)

	bob.Publish("").Is(200)
	ann.Dial(private, to("bob"))
	invite := core.Expect("INVITE").Says("Route", core.URI()+";lr")
	equal(t, "the Request-URI", invite.URI, bob.IMPU)

	thirdParty(core, bob, "", nil, "Expires: 0").Is(200)
	bob.Publish("").Is(404, `"141 `)
}

func TestResourceSharingBindsTheRegistrationToken(t *testing.T) { // 7.3.2 step 5, 7.3.3 step 5c
	l := parallel(t)
	core, ann, bob, cat := l.phone("scscf"), l.phone("ann"), l.phone("bob"), l.phone("cat")
	contact, sharing := "Contact: <"+core.URI()+`>;+g.3gpp.registration-token="ue-7"`, []string{"Resource-Share: supported"}
	thirdParty(core, ann, tokenOf("ann"), sharing, contact).Is(200)
	thirdParty(core, bob, tokenOf("bob"), nil, contact).Is(200)
	thirdParty(core, cat, "", sharing, contact).Is(200)
	cat.Publish(tokenOf("cat")).Is(200)
	equal(t, "the devices", l.binding(ann).Device+","+l.binding(bob).Device+","+l.binding(cat).Device, "ue-7,,ue-7")
}

func TestOwnRegisterMayCarryTheToken(t *testing.T) {
	l := parallel(t)
	ann := l.phone("ann")
	ann.Register(mcxml.Parts{ann.Credentials(tokenOf("ann"))}).Is(200).Says("Contact", ann.URI()+">;expires=3600")
	ann.Publish("").Is(200)
	ann.Register(nil, "Contact: *", "Expires: 0").Is(200).Says("Contact", "")
	ann.Publish("").Is(404, `"141 `)
}

func TestAuthorisationLimits(t *testing.T) { // 7.3.3 steps 3a to 9
	l := parallel(t, func(s *setup) { s.MaxAuthorizations, s.user("bob").MaxAuthorizations = 2, 1 })
	first, second, third, core := l.phone("ann"), l.phone("ann"), l.phone("ann"), l.phone("scscf")
	first.Publish(tokenOf("ann")).Is(200).Tells(mcxml.Info{})
	thirdParty(core, second, tokenOf("ann"), nil).Is(200).Tells(mcxml.Info{MultipleDevices: mcxml.True})
	third.Publish(tokenOf("ann")).Is(486, `"164 `)
	thirdParty(core, third, tokenOf("ann"), nil).Is(486, `"164 `)
	first.Publish(tokenOf("ann")).Is(200).Tells(mcxml.Info{MultipleDevices: mcxml.True})
	second.Publish("", "Expires: 0").Is(200)
	third.Publish(tokenOf("ann")).Is(200)
	first.Publish("").Is(200)

	l.login("bob")
	l.phone("bob").Publish(tokenOf("bob")).Is(486, `"164 `)
}

func TestBadCredentialsGetNoService(t *testing.T) { // 7.3.3 steps 3 and 6, 7.3.4 step 6
	l := parallel(t)
	ann := l.phone("ann")
	for _, token := range []string{
		"nonsense", tokenOf("stranger"),
		must(must(idms.NewKey()).Mint(siptest.Issuer, id("ann"), time.Hour)),
		must(issuerKey.Mint(siptest.Issuer, id("ann"), -time.Second)),
		must(issuerKey.Mint("https://other.example", id("ann"), time.Hour)),
	} {
		ann.Publish(token).Is(403, `"101 service authorisation failed"`)
	}
	encrypted := raw(mcxml.TypeInfo, `<mcpttinfo><mcptt-Params><mcptt-access-token type="Encrypted"/></mcptt-Params></mcpttinfo>`)
	ann.Ask("PUBLISH", siptest.PSI, mcxml.Parts{encrypted, ann.Settings.Part()}, "Event: poc-settings").Is(403, `"140 `)
	ann.Publish("").Is(404, `"141 `)
	ann.Dial(private, to("bob")).Outcome().Is(404, `"141 `)

	ann.Login(tokenOf("ann"))
	ann.User = id("bob")
	ann.Publish("").Is(404, `"141 `)
}

func TestAnUntrustedHostIsNotBelieved(t *testing.T) {
	l := parallel(t)
	ann, bob, _ := l.crew()
	l.config.Trusted = []string{"127.0.0.2", "127.1.0.0/16"}
	l.reload()
	equal(t, "trust in a prefix", l.service.Load().trusts(netip.MustParseAddr("127.1.2.3")), true)
	ann.Dial(private, to("bob")).Outcome().Is(403, "not trusted")
	ann.Register(nil).Is(403)
	ann.Publish(tokenOf("ann")).Is(403)
	bob.Undisturbed()
}

func TestSettingsFollowRFC3903(t *testing.T) {
	l := parallel(t)
	ann := l.phone("ann")
	refresh := func(tag string, headers ...string) siptest.Message {
		return ann.Ask("PUBLISH", siptest.PSI, nil, append(headers, "Event: poc-settings", "SIP-If-Match: "+tag)...)
	}
	first := ann.Publish(tokenOf("ann")).Is(200).Says("Expires", "4294967295").Get("SIP-ETag")
	second := refresh(first, "Expires: 99999999999").Is(200).Says("Expires", "4294967295").Get("SIP-ETag")
	refresh(first).Is(412)
	ann.Publish(tokenOf("ann"), "SIP-If-Match: "+first).Is(412)
	refresh(second, "Expires: soon").Is(400, "Expires")
	refresh("").Is(400, "SIP-If-Match")
	equal(t, "multiplexing after a refresh", l.binding(ann).Settings.Multiplex, true)

	ann.Settings.Multiplex, ann.Settings.AutoAnswer = false, true
	third := ann.Publish("", "SIP-If-Match: "+second).Is(200).Get("SIP-ETag")
	equal(t, "the settings", l.binding(ann).Settings, ann.Settings)
	refresh(third, "Expires: 0").Is(200)
	ann.Publish("").Is(404, `"141 `)
	ann.Ask("PUBLISH", siptest.PSI, nil, "Event: dialog").Is(489).Says("Allow-Events", "poc-settings")
}

func TestSettingsBindingsAndRegistrationsExpire(t *testing.T) {
	l := parallel(t)
	ann, bob, cat := l.crew()
	dan := l.phone("dan")
	bob.Publish("", "Expires: 1").Is(200)
	cat.Register(nil, "Expires: 1").Is(200)
	dan.Publish(tokenOf("dan"), "Expires: 1").Is(200)
	l.eventually("expiry", func() bool { return l.clients.size() == 2 && !l.binding(bob).hasSettings() })
	ann.Dial(private, to("bob")).Outcome().Is(480, `"146 `)
	cat.Publish("").Is(404, `"141 `)
	dan.Publish("").Is(404, `"141 `)
}

func TestTheClientChoosesItsProfile(t *testing.T) { // 7.3.3 steps 11 to 13
	l := parallel(t, func(s *setup) {
		*s.user("ann") = User{ID: id("ann"), Profiles: []Profile{
			{Index: 1, Allow: []string{"private-call"}, ImplicitAffiliations: []string{yard}},
			{Index: 2, Preselected: true, ImplicitAffiliations: []string{fire, id("unknown")}},
		}}
		*s.user("cat") = User{ID: id("cat"), Profiles: []Profile{{Index: 7, Allow: []string{"private-call"}}}}
	})
	preselected, selecting := l.login("ann"), l.phone("ann")
	selecting.Settings.Profile = new(1)
	selecting.Login(tokenOf("ann"))
	preselected.Dial(private, to("bob")).Outcome().Is(403, `"107 `)
	selecting.Dial(private, to("bob")).Outcome().Is(404)
	l.login("cat").Dial(private, to("bob")).Outcome().Is(404)
	for p, group := range map[*siptest.Phone]string{preselected: fire, selecting: yard} {
		equal(t, "the number of groups", len(l.binding(p).Groups), 1)
		equal(t, "the group", l.binding(p).Groups[0], mcxml.Affiliation{Group: group, Status: mcxml.Affiliated})
	}
}

func TestDevicesThatShareAnIdentityAreToldApart(t *testing.T) {
	l := parallel(t)
	ann, desk, pocket := l.login("ann"), l.login("bob"), l.phone("bob")
	pocket.IMPU = desk.IMPU
	pocket.Login(tokenOf("bob"))
	ann.Dial(private, to("bob"))
	desk.Respond(desk.Expect("INVITE"), 486, nil)
	pocket.Respond(pocket.Expect("INVITE"), 486, nil)
	pocket.Register(nil, "Expires: 0").Is(200)
	pocket.Publish("").Is(404, `"141 `)
	desk.Publish("").Is(200)
}

func TestLoggingOffEndsTheClientsCalls(t *testing.T) {
	l := parallel(t)
	a, b := l.privateCall()
	b.Register(nil, "Expires: 0").Is(200)
	a.Expect("BYE")
	l.holds(0, 0)
}

func TestReloadKeepsCallsAndRefusesABadConfiguration(t *testing.T) {
	l := parallel(t)
	a, b, c := l.fireCall()
	good := l.config
	l.config.Users, l.config.Groups = good.Users[:3], []Group{{ID: fire, Members: []string{id("ann")}}} // without Cat
	l.reload()
	c.Speak(a, b)
	c.Publish("").Is(404, `"141 `)
	equal(t, "Bob's groups", len(l.binding(b.Phone).Groups), 0)

	good.PSI = ""
	contains(t, l.Reload(good).Error(), "psi:")
	c.Publish("").Is(404, `"141 `)
	l.holds(1, 3)
}

func TestADeviceThatMovesKeepsItsService(t *testing.T) {
	l := parallel(t)
	ann, before, after := l.login("ann"), l.phone("bob"), l.phone("bob")
	after.IMPU = before.IMPU
	before.Register(nil, "Call-ID: bob").Is(200)
	before.Publish(tokenOf("bob")).Is(200)
	after.Register(nil, "Call-ID: bob", "Contact: <"+before.URI()+">;expires=0, <"+after.URI()+">").Is(200)
	connect(ann.Dial(private, to("bob")), after)
	before.Undisturbed()
}

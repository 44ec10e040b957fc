# An MCPTT lab. docs/sip.md explains every key.
#
#   mediaproxy serve --config lab.yaml
#   mediaproxy ptt bob
#   mediaproxy ptt ann --call bob
#
# SIGHUP reloads the mcptt section.

interface: "{{.Address}}"
sip: "{{.SIP}}"

mcptt:
  psi: sip:mcptt@lab.example
  pre_established_psi: sip:pes@lab.example
  # Hosts that may send SIP. Each is believed when it says who it is.
  trusted: ["{{.Trusted}}"]
  tokens:
    issuer: https://idms.lab.example
    key_file: idms.pem
  # Clients may protect their signalling and floor control. To make them, add
  # require: [confidentiality, integrity, floor]. "mediaproxy lab keys" issues
  # the keys again after a change of psi, users or members.
  protection:
    key_file: keys/server.json
  max_authorizations: 4
  users:
    - id: sip:ann@lab.example
      implicit_affiliations: [sip:fire@lab.example]
      aliases: [sip:engine1@lab.example]
      allow: &crew
        - private-call
        - private-call-participation
        - automatic-commencement
        - manual-commencement
        - request-first-to-answer-call
        - emergency-private-call
        - cancel-private-emergency-call
        - emergency-group-call
        - cancel-group-emergency
        - imminent-peril-call
        - cancel-imminent-peril
        - request-remote-initiated-ambient-listening
        - request-locally-initiated-ambient-listening
        - takeover-functional-alias-other-user
    - id: sip:bob@lab.example
      implicit_affiliations: [sip:fire@lab.example]
      aliases: [sip:engine1@lab.example]
      allow: *crew
    - id: sip:cat@lab.example
      implicit_affiliations: [sip:fire@lab.example]
      aliases: [sip:engine1@lab.example]
      allow: *crew
  groups:
    - id: sip:fire@lab.example
      type: prearranged
      members: [sip:ann@lab.example, sip:bob@lab.example, sip:cat@lab.example]
    - id: sip:yard@lab.example
      type: chat
      members: [sip:ann@lab.example, sip:bob@lab.example, sip:cat@lab.example]
      floor: {t4_ms: 3600000} # an hour of silence ends the call
  allow_takeover: true
  aliases:
    - {id: sip:engine1@lab.example, max_activations: 1, users: [sip:ann@lab.example, sip:bob@lab.example, sip:cat@lab.example]}

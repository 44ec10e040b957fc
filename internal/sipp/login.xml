<?xml version="1.0" encoding="UTF-8"?>
<!-- Registers, and publishes the settings with an access token (TS 24.379 clause 7.2.2). -->
<scenario name="login">
  <send retrans="500"><![CDATA[
    REGISTER sip:lab.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[user]@lab.example>;tag=[pid]-[call_number]
    To: <sip:[user]@lab.example>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
    Expires: 600
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <send retrans="500"><![CDATA[
    PUBLISH sip:mcptt@lab.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[user]@lab.example>;tag=[pid]-[call_number]
    To: <sip:mcptt@lab.example>
    Call-ID: [call_id]
    CSeq: 2 PUBLISH
    Event: poc-settings
    Expires: 4294967295
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
    <mcptt-access-token type="Normal"><mcpttString>[token]</mcpttString></mcptt-access-token>
    <mcptt-client-id type="Normal"><mcpttString>urn:sipp:[user]</mcpttString></mcptt-client-id>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/poc-settings+xml

    <poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings" xmlns:mcs="urn:3gpp:mcsSettings:1.0">
    <entity id="urn:sipp:[user]">
    <am-settings><answer-mode>manual</answer-mode></am-settings>
    <mcs:multiplex-support>true</mcs:multiplex-support>
    </entity></poc-settings>
    --part--
  ]]></send>
  <recv response="200">
    <action>
      <ereg search_in="hdr" header="SIP-ETag:" regexp="[0-9a-z]+" check_it="true" assign_to="found"/>
    </action>
  </recv>
  <Reference variables="found"/>
</scenario>

<?xml version="1.0" encoding="UTF-8"?>
<!-- Answers ann's private call on the shared ports, and waits for the BYE. -->
<scenario name="callee">
  <recv request="INVITE">
    <action>
      <ereg search_in="body" regexp="m=audio 2[0-9]{4} " check_it="true" assign_to="found"/>
      <ereg search_in="body" regexp="mc_floor_ssrc=[0-9]+" check_it="true" assign_to="found"/>
      <ereg search_in="hdr" header="Contact:" regexp="isfocus" check_it="true" assign_to="found"/>
      <ereg search_in="body" regexp="mcptt-calling-user-id.*sip:ann@lab.example" check_it="true" assign_to="found"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 180 Ringing
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]-[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]-[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- [call_number] 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 8
    i=speech
    a=rtpmap:8 PCMA/8000
    m=application [local_port+2] udp MCPTT
    a=fmtp:MCPTT mc_queueing;mc_floor_ssrc=[call_number]
  ]]></send>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <Reference variables="found"/>
</scenario>

<?xml version="1.0" encoding="UTF-8"?>
<scenario name="As another vendor's system, send one user's INVITE, talk and leave">
  <send retrans="500">
    <![CDATA[
      INVITE sip:mcptt@example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:mcptt-as@ims.police>;tag=[pid]c
      To: <sip:mcptt@example.org>
      Call-ID: [call_id]
      CSeq: 3 INVITE
      Contact: <sip:mcptt-as@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      Accept-Contact: *;+g.3gpp.mcptt;require;explicit
      P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      Supported: timer
      Session-Expires: 1800
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/sdp

      v=0
      o=- 1 1 IN IP4 [media_ip]
      s=-
      c=IN IP4 [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 98
      i=speech
      a=rtpmap:98 AMR-WB/16000
      m=application 6010 udp MCPTT
      a=fmtp:MCPTT mc_queueing;mc_implicit_request

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <session-type>prearranged</session-type>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:[service]@example.org</mcpttURI></mcptt-request-uri>
      <mcptt-calling-user-id type="Normal"><mcpttURI>sip:pat@police</mcpttURI></mcptt-calling-user-id>
      <mcptt-calling-group-id type="Normal"><mcpttURI>[group]</mcpttURI></mcptt-calling-group-id>
      </mcptt-Params></mcpttinfo>
      --part--
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp="1800;refresher=uac" search_in="hdr" header="Session-Expires:" check_it="true" assign_to="seen"/>
      <ereg regexp="a=fmtp:MCPTT mc_queueing" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:mcptt-as@ims.police>;tag=[pid]c
      To: <sip:mcptt@example.org>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 3 ACK
      Content-Length: 0
    ]]>
  </send>
  <!-- The server forwards a payload without reading it, so this file can stand in for speech. -->
  <nop><action><exec rtp_stream="call.xml,-1,98"/></action></nop>
  <pause milliseconds="1500"/>
  <send retrans="500">
    <![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:mcptt-as@ims.police>;tag=[pid]c
      To: <sip:mcptt@example.org>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 4 BYE
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>
</scenario>

<?xml version="1.0" encoding="UTF-8"?>
<!-- Run register.xml from the same port first. -->
<scenario name="Make an emergency call with an alert, and cancel both">
  <send retrans="500">
    <![CDATA[
      INVITE sip:mcptt@example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@example.org>;tag=[pid]c
      To: <sip:mcptt@example.org>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
      Accept-Contact: *;+g.3gpp.mcptt;require;explicit
      Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      Resource-Priority: mcpttp.15
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/sdp

      v=0
      o=- 1 1 IN IP4 [media_ip]
      s=-
      c=IN IP4 [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 97
      i=speech
      a=rtpmap:97 AMR-WB/16000
      m=application 6010 udp MCPTT
      a=fmtp:MCPTT mc_queueing

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <session-type>prearranged</session-type>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:fire@example.org</mcpttURI></mcptt-request-uri>
      <emergency-ind type="Normal"><mcpttBoolean>true</mcpttBoolean></emergency-ind>
      <alert-ind type="Normal"><mcpttBoolean>true</mcpttBoolean></alert-ind>
      <mcptt-client-id type="Normal"><mcpttString>urn:uuid:1b0e7c52-8a41-4f6d-b3a7-5d2c9e104a66</mcpttString></mcptt-client-id>
      </mcptt-Params></mcpttinfo>
      --part--
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp="emergency-ind[^/]*true" search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="isfocus" search_in="hdr" header="Contact:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@example.org>;tag=[pid]c
      To: <sip:mcptt@example.org>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 1 ACK
      Content-Length: 0
    ]]>
  </send>
  <send retrans="500">
    <![CDATA[
      INVITE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@example.org>;tag=[pid]c
      To: <sip:mcptt@example.org>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 2 INVITE
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
      Accept-Contact: *;+g.3gpp.mcptt;require;explicit
      Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      Resource-Priority: mcpttp.0
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/sdp

      v=0
      o=- 1 1 IN IP4 [media_ip]
      s=-
      c=IN IP4 [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 97
      i=speech
      a=rtpmap:97 AMR-WB/16000
      m=application 6010 udp MCPTT
      a=fmtp:MCPTT mc_queueing

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <session-type>prearranged</session-type>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:fire@example.org</mcpttURI></mcptt-request-uri>
      <emergency-ind type="Normal"><mcpttBoolean>false</mcpttBoolean></emergency-ind>
      <alert-ind type="Normal"><mcpttBoolean>false</mcpttBoolean></alert-ind>
      <mcptt-client-id type="Normal"><mcpttString>urn:uuid:1b0e7c52-8a41-4f6d-b3a7-5d2c9e104a66</mcpttString></mcptt-client-id>
      </mcptt-Params></mcpttinfo>
      --part--
    ]]>
  </send>
  <recv response="200">
    <action>
      <ereg regexp="m=application" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@example.org>;tag=[pid]c
      To: <sip:mcptt@example.org>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 2 ACK
      Content-Length: 0
    ]]>
  </send>
  <send retrans="500">
    <![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@example.org>;tag=[pid]c
      To: <sip:mcptt@example.org>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 3 BYE
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>
</scenario>

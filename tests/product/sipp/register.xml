<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Register with digest authentication">
  <send retrans="500">
    <![CDATA[
      REGISTER sip:example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@example.org>;tag=[pid]r
      To: <sip:[service]@example.org>
      Call-ID: [call_id]
      CSeq: 1 REGISTER
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      Expires: 600
      Content-Length: 0
    ]]>
  </send>
  <recv response="401" auth="true"/>
  <send retrans="500">
    <![CDATA[
      REGISTER sip:example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@example.org>;tag=[pid]r
      To: <sip:[service]@example.org>
      Call-ID: [call_id]
      CSeq: 2 REGISTER
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      [authentication]
      Expires: 600
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>
</scenario>

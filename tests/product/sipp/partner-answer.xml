<?xml version="1.0" encoding="UTF-8"?>
<scenario name="As another vendor's system, take one INVITE for each user, until the server ends the call">
  <recv request="INVITE">
    <action>
      <ereg regexp="isfocus" search_in="hdr" header="Contact:" check_it="true" assign_to="seen"/>
      <ereg regexp="mcptt-calling-user-id.*sip:alice@example.org" search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="mcptt-request-uri.*sip:pa(t|ul)@police" search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="a=rtpmap:97 AMR-WB/16000" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send retrans="500">
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]m
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      Require: timer
      Session-Expires: 1800;refresher=uas
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 1 IN IP4 [media_ip]
      s=-
      c=IN IP4 [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 97
      a=rtpmap:97 AMR-WB/16000
      m=application 6010 udp MCPTT
      a=fmtp:MCPTT mc_queueing
    ]]>
  </send>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
    ]]>
  </send>
</scenario>

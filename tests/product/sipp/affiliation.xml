<?xml version="1.0" encoding="UTF-8"?>
<!-- Run register.xml from the same port first. -->
<scenario name="Subscribe, affiliate, and be notified">
  <send retrans="500">
    <![CDATA[
      SUBSCRIBE sip:mcptt@example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@example.org>;tag=[pid]c
      To: <sip:mcptt@example.org>
      Call-ID: [call_id]
      CSeq: 1 SUBSCRIBE
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      Event: presence
      Accept: application/pidf+xml
      Expires: 4294967295
      Content-Type: application/vnd.3gpp.mcptt-info+xml
      Content-Length: [len]

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:[service]@example.org</mcpttURI></mcptt-request-uri>
      </mcptt-Params></mcpttinfo>
    ]]>
  </send>
  <recv response="200">
    <action>
      <ereg regexp="4294967295" search_in="hdr" header="Expires:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <recv request="NOTIFY">
    <action>
      <ereg regexp="active" search_in="hdr" header="Subscription-State:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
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
  <send retrans="500">
    <![CDATA[
      PUBLISH sip:mcptt@example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@example.org>;tag=[pid]p
      To: <sip:mcptt@example.org>
      Call-ID: [call_id]
      CSeq: 2 PUBLISH
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      Event: presence
      Expires: 3600
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:[service]@example.org</mcpttURI></mcptt-request-uri>
      </mcptt-Params></mcpttinfo>
      --part
      Content-Type: application/pidf+xml

      <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:m="urn:3gpp:ns:mcpttPresInfo:1.0" entity="sip:[service]@example.org">
      <tuple id="urn:uuid:1b0e7c52-8a41-4f6d-b3a7-5d2c9e104a66"><status><m:affiliation group="sip:fire@example.org"/></status></tuple>
      <m:p-id>93ac</m:p-id></presence>
      --part--
    ]]>
  </send>
  <recv response="423">
    <action>
      <ereg regexp="4294967295" search_in="hdr" header="Min-Expires:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send retrans="500">
    <![CDATA[
      PUBLISH sip:mcptt@example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@example.org>;tag=[pid]p
      To: <sip:mcptt@example.org>
      Call-ID: [call_id]
      CSeq: 3 PUBLISH
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      Event: presence
      Expires: 4294967295
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:[service]@example.org</mcpttURI></mcptt-request-uri>
      </mcptt-Params></mcpttinfo>
      --part
      Content-Type: application/pidf+xml

      <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:m="urn:3gpp:ns:mcpttPresInfo:1.0" entity="sip:[service]@example.org">
      <tuple id="urn:uuid:1b0e7c52-8a41-4f6d-b3a7-5d2c9e104a66"><status><m:affiliation group="sip:fire@example.org"/></status></tuple>
      <m:p-id>93ac</m:p-id></presence>
      --part--
    ]]>
  </send>
  <recv response="200">
    <action>
      <ereg regexp="[0-9a-z]+" search_in="hdr" header="SIP-ETag:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <recv request="NOTIFY">
    <action>
      <ereg regexp="tuple id=.urn:uuid:1b0e7c52-8a41-4f6d-b3a7-5d2c9e104a66" search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="group=.sip:fire@example.org. status=.affiliated" search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="p-id>93ac" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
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

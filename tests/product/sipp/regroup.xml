<?xml version="1.0" encoding="UTF-8"?>
<!-- Run register.xml from the same port first. -->
<scenario name="Form a regroup and remove it, each once too often">
  <send retrans="500">
    <![CDATA[
      MESSAGE sip:mcptt@example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@example.org>;tag=[pid]c
      To: <sip:mcptt@example.org>
      Call-ID: [call_id]
      CSeq: 1 MESSAGE
      Accept-Contact: *;+g.3gpp.mcptt;require;explicit
      Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-client-id type="Normal"><mcpttString>urn:uuid:1b0e7c52-8a41-4f6d-b3a7-5d2c9e104a66</mcpttString></mcptt-client-id>
      </mcptt-Params></mcpttinfo>
      --part
      Content-Type: application/vnd.3gpp.mcptt-regroup+xml

      <mcpttregroup xmlns="urn:3gpp:ns:preconfiguredRegroup:1.0"><mcpttregroup-Params>
      <preconfig-group-id><preconfigured-group>sip:pattern@example.org</preconfigured-group></preconfig-group-id>
      <mcptt-regroup-uri><mcptt-regroup-uri>sip:joint@example.org</mcptt-regroup-uri></mcptt-regroup-uri>
      <groups-for-regroup><group>sip:fire@example.org</group><group>sip:chat@example.org</group></groups-for-regroup>
      <regroup-action>create</regroup-action>
      </mcpttregroup-Params></mcpttregroup>
      --part--
    ]]>
  </send>
  <recv response="200"/>
  <send retrans="500">
    <![CDATA[
      MESSAGE sip:mcptt@example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@example.org>;tag=[pid]c
      To: <sip:mcptt@example.org>
      Call-ID: [call_id]
      CSeq: 2 MESSAGE
      Accept-Contact: *;+g.3gpp.mcptt;require;explicit
      Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-client-id type="Normal"><mcpttString>urn:uuid:1b0e7c52-8a41-4f6d-b3a7-5d2c9e104a66</mcpttString></mcptt-client-id>
      </mcptt-Params></mcpttinfo>
      --part
      Content-Type: application/vnd.3gpp.mcptt-regroup+xml

      <mcpttregroup xmlns="urn:3gpp:ns:preconfiguredRegroup:1.0"><mcpttregroup-Params>
      <preconfig-group-id><preconfigured-group>sip:pattern@example.org</preconfigured-group></preconfig-group-id>
      <mcptt-regroup-uri><mcptt-regroup-uri>sip:joint@example.org</mcptt-regroup-uri></mcptt-regroup-uri>
      <groups-for-regroup><group>sip:fire@example.org</group><group>sip:chat@example.org</group></groups-for-regroup>
      <regroup-action>create</regroup-action>
      </mcpttregroup-Params></mcpttregroup>
      --part--
    ]]>
  </send>
  <recv response="403">
    <action>
      <ereg regexp="399 example.org .165 " search_in="hdr" header="Warning:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send retrans="500">
    <![CDATA[
      MESSAGE sip:mcptt@example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@example.org>;tag=[pid]c
      To: <sip:mcptt@example.org>
      Call-ID: [call_id]
      CSeq: 3 MESSAGE
      Accept-Contact: *;+g.3gpp.mcptt;require;explicit
      Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-client-id type="Normal"><mcpttString>urn:uuid:1b0e7c52-8a41-4f6d-b3a7-5d2c9e104a66</mcpttString></mcptt-client-id>
      </mcptt-Params></mcpttinfo>
      --part
      Content-Type: application/vnd.3gpp.mcptt-regroup+xml

      <mcpttregroup xmlns="urn:3gpp:ns:preconfiguredRegroup:1.0"><mcpttregroup-Params>
      <mcptt-regroup-uri><mcptt-regroup-uri>sip:joint@example.org</mcptt-regroup-uri></mcptt-regroup-uri>
      <regroup-action>remove</regroup-action>
      </mcpttregroup-Params></mcpttregroup>
      --part--
    ]]>
  </send>
  <recv response="200"/>
  <send retrans="500">
    <![CDATA[
      MESSAGE sip:mcptt@example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@example.org>;tag=[pid]c
      To: <sip:mcptt@example.org>
      Call-ID: [call_id]
      CSeq: 4 MESSAGE
      Accept-Contact: *;+g.3gpp.mcptt;require;explicit
      Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-client-id type="Normal"><mcpttString>urn:uuid:1b0e7c52-8a41-4f6d-b3a7-5d2c9e104a66</mcpttString></mcptt-client-id>
      </mcptt-Params></mcpttinfo>
      --part
      Content-Type: application/vnd.3gpp.mcptt-regroup+xml

      <mcpttregroup xmlns="urn:3gpp:ns:preconfiguredRegroup:1.0"><mcpttregroup-Params>
      <mcptt-regroup-uri><mcptt-regroup-uri>sip:joint@example.org</mcptt-regroup-uri></mcptt-regroup-uri>
      <regroup-action>remove</regroup-action>
      </mcpttregroup-Params></mcpttregroup>
      --part--
    ]]>
  </send>
  <recv response="403">
    <action>
      <ereg regexp="399 example.org .163 " search_in="hdr" header="Warning:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
</scenario>

<?xml version="1.0" encoding="UTF-8"?>
<!-- Made up for the demo and the simulator. It describes no real node: copy the XML from yours. -->
<eventspecification>
  <general><ffv>1</ffv><fiv>1</fiv></general>
  <parametertypes>
    <parametertype>
      <name>EVENT_ID</name><type>ENUM</type><numberofbits>8</numberofbits>
      <description>What happened</description>
      <enumeration>
        <enum internal="SESSION_CREATED" value="0"/>
        <enum internal="SESSION_UPDATED" value="1"/>
        <enum internal="SESSION_ENDED" value="2"/>
        <enum internal="USAGE_REPORTED" value="7"/>
      </enumeration>
    </parametertype>
    <parametertype>
      <name>EVENT_RESULT</name><type>ENUM</type><numberofbits>2</numberofbits>
      <description>How the procedure ended</description>
      <enumeration>
        <enum internal="SUCCESS" value="0"/>
        <enum internal="REJECT" value="1"/>
        <enum internal="ABORT" value="2"/>
        <enum internal="IGNORE" value="3"/>
      </enumeration>
    </parametertype>
    <parametertype>
      <name>TIME_HOUR</name><type>UINT</type><numberofbits>5</numberofbits>
      <description>The hour</description>
    </parametertype>
    <parametertype>
      <name>TIME_MINUTE</name><type>UINT</type><numberofbits>6</numberofbits>
      <description>The minute</description>
    </parametertype>
    <parametertype>
      <name>TIME_SECOND</name><type>UINT</type><numberofbits>6</numberofbits>
      <description>The second</description>
    </parametertype>
    <parametertype>
      <name>TIME_MILLISECOND</name><type>UINT</type><numberofbits>10</numberofbits>
      <description>The millisecond</description>
    </parametertype>
    <parametertype>
      <name>DURATION</name><type>UINT</type><numberofbits>24</numberofbits><unit>ms</unit>
      <description>How long the procedure took</description>
    </parametertype>
    <parametertype>
      <name>CAUSE_PROTOCOL</name><type>ENUM</type><numberofbits>2</numberofbits>
      <description>Whose cause code it is</description>
      <enumeration>
        <enum internal="POLICY_CAUSE" value="0"/>
        <enum internal="DIAMETER_CAUSE" value="1"/>
      </enumeration>
    </parametertype>
    <parametertype>
      <name>CAUSE_CODE</name><type>UINT</type><numberofbits>13</numberofbits>
      <description>Why it ended so</description>
    </parametertype>
    <parametertype>
      <name>POLICY_CAUSE_CODE</name><type>ENUM</type><numberofbits>13</numberofbits>
      <description>The node's own causes</description>
      <enumeration>
        <enum internal="NONE" value="0"/>
        <enum internal="UNKNOWN_SUBSCRIBER" value="1"/>
        <enum internal="QUOTA_SPENT" value="2"/>
        <enum internal="BARRED_ACCESS" value="3"/>
      </enumeration>
    </parametertype>
    <parametertype>
      <name>DIAMETER_CAUSE_CODE</name><type>ENUM</type><numberofbits>13</numberofbits>
      <description>Diameter result codes</description>
      <enumeration>
        <enum internal="DIAMETER_SUCCESS" value="2001"/>
        <enum internal="DIAMETER_TOO_BUSY" value="3004"/>
        <enum internal="DIAMETER_UNKNOWN_SESSION_ID" value="5002"/>
      </enumeration>
    </parametertype>
    <parametertype>
      <name>IMSI</name><type>TBCD</type><numberofbits>64</numberofbits>
      <description>The subscription</description>
    </parametertype>
    <parametertype>
      <name>MSISDN</name><type>TBCD</type><numberofbits>72</numberofbits>
      <description>The telephone number</description>
    </parametertype>
    <parametertype>
      <name>IMEISV</name><type>TBCD</type><numberofbits>64</numberofbits>
      <description>The handset and its software</description>
    </parametertype>
    <parametertype>
      <name>MCC</name><type>IBCD</type><numberofbits>12</numberofbits>
      <description>The country of the serving network</description>
    </parametertype>
    <parametertype>
      <name>MNC</name><type>IBCD</type><numberofbits>12</numberofbits>
      <description>The serving network</description>
    </parametertype>
    <parametertype>
      <name>ACCESS_TYPE</name><type>ENUM</type><numberofbits>3</numberofbits>
      <description>The radio access</description>
      <enumeration>
        <enum internal="EUTRAN" value="0"/>
        <enum internal="UTRAN" value="1"/>
        <enum internal="GERAN" value="2"/>
        <enum internal="WLAN" value="3"/>
      </enumeration>
    </parametertype>
    <parametertype>
      <name>APN</name><type>DNSNAME</type><lengthbits>7</lengthbits>
      <description>The access point</description>
    </parametertype>
    <parametertype>
      <name>IPV4</name><type>IPADDRESS</type><numberofbits>32</numberofbits>
      <description>An IPv4 address</description>
    </parametertype>
    <parametertype>
      <name>IPV6</name><type>IPADDRESSV6</type><numberofbits>128</numberofbits>
      <description>An IPv6 address</description>
    </parametertype>
    <parametertype>
      <name>SESSION_ID</name><type>STRING</type><lengthbits>8</lengthbits>
      <description>The Diameter session</description>
    </parametertype>
    <parametertype>
      <name>RULE_NAME</name><type>STRING</type><lengthbits>6</lengthbits>
      <description>A policy rule</description>
    </parametertype>
    <parametertype>
      <name>BIT_RATE</name><type>UINT</type><numberofbits>32</numberofbits><unit>bit/s</unit>
      <description>A highest rate</description>
    </parametertype>
    <parametertype>
      <name>BUCKET</name><type>BYTEARRAY</type><lengthbits>5</lengthbits>
      <description>The quota that is drawn on</description>
    </parametertype>
    <parametertype>
      <name>VOLUME</name><type>UINT</type><numberofbits>64</numberofbits><unit>bytes</unit>
      <description>Traffic since the last report</description>
    </parametertype>
  </parametertypes>
  <structuretypes>
    <structuretype>
      <name>HEADER</name>
      <elements>
        <param type="EVENT_ID">EVENT_ID</param>
        <param type="EVENT_RESULT">EVENT_RESULT</param>
        <param type="TIME_HOUR">TIME_HOUR</param>
        <param type="TIME_MINUTE">TIME_MINUTE</param>
        <param type="TIME_SECOND">TIME_SECOND</param>
        <param type="TIME_MILLISECOND">TIME_MILLISECOND</param>
        <param type="DURATION">DURATION</param>
      </elements>
    </structuretype>
    <structuretype>
      <name>SUBSCRIBER</name>
      <elements>
        <param type="IMSI" optional="true">IMSI</param>
        <param type="MSISDN" optional="true">MSISDN</param>
        <param type="IMEISV" optional="true">IMEISV</param>
      </elements>
    </structuretype>
    <structuretype>
      <name>NETWORK</name>
      <elements>
        <param type="MCC" usevalid="true">MCC</param>
        <param type="MNC" usevalid="true">MNC</param>
        <param type="ACCESS_TYPE">ACCESS_TYPE</param>
      </elements>
    </structuretype>
    <structuretype>
      <name>CONNECTION</name>
      <elements>
        <param type="APN" optional="true">APN</param>
        <param type="IPV4" optional="true">IPV4</param>
        <param type="IPV6" optional="true">IPV6</param>
      </elements>
    </structuretype>
    <structuretype>
      <name>RULE</name>
      <elements>
        <param type="RULE_NAME">NAME</param>
        <param type="BIT_RATE" optional="true">UPLINK_RATE</param>
        <param type="BIT_RATE" optional="true">DOWNLINK_RATE</param>
      </elements>
    </structuretype>
    <structuretype>
      <name>USAGE</name>
      <elements>
        <param type="BUCKET">BUCKET</param>
        <param type="VOLUME">UPLINK</param>
        <param type="VOLUME">DOWNLINK</param>
      </elements>
    </structuretype>
  </structuretypes>
  <events>
    <event>
      <name>SESSION_CREATED</name><id>0</id>
      <comment>A gateway asks for the policy of a new connection</comment>
      <elements>
        <struct type="HEADER">HEADER</struct>
        <param type="CAUSE_PROTOCOL">CAUSE_PROTOCOL</param>
        <param type="CAUSE_CODE">CAUSE_CODE</param>
        <struct type="SUBSCRIBER">SUBSCRIBER</struct>
        <param type="SESSION_ID">SESSION_ID</param>
        <struct type="NETWORK">NETWORK</struct>
        <struct type="CONNECTION">CONNECTION</struct>
        <struct type="RULE" seqmaxlen="16">RULES</struct>
      </elements>
    </event>
    <event>
      <name>SESSION_UPDATED</name><id>1</id>
      <comment>A connection's rules change</comment>
      <elements>
        <struct type="HEADER">HEADER</struct>
        <param type="CAUSE_PROTOCOL">CAUSE_PROTOCOL</param>
        <param type="CAUSE_CODE">CAUSE_CODE</param>
        <struct type="SUBSCRIBER">SUBSCRIBER</struct>
        <param type="SESSION_ID">SESSION_ID</param>
        <struct type="NETWORK" optional="true">NETWORK</struct>
        <struct type="RULE" seqmaxlen="16">RULES</struct>
      </elements>
    </event>
    <event>
      <name>SESSION_ENDED</name><id>2</id>
      <comment>A connection ends</comment>
      <elements>
        <struct type="HEADER">HEADER</struct>
        <param type="CAUSE_PROTOCOL">CAUSE_PROTOCOL</param>
        <param type="CAUSE_CODE">CAUSE_CODE</param>
        <struct type="SUBSCRIBER">SUBSCRIBER</struct>
        <param type="SESSION_ID">SESSION_ID</param>
        <struct type="CONNECTION">CONNECTION</struct>
      </elements>
    </event>
    <event>
      <name>USAGE_REPORTED</name><id>7</id>
      <comment>A gateway reports traffic</comment>
      <elements>
        <struct type="HEADER">HEADER</struct>
        <param type="CAUSE_PROTOCOL">CAUSE_PROTOCOL</param>
        <param type="CAUSE_CODE">CAUSE_CODE</param>
        <struct type="SUBSCRIBER">SUBSCRIBER</struct>
        <param type="SESSION_ID">SESSION_ID</param>
        <struct type="CONNECTION">CONNECTION</struct>
        <struct type="USAGE" seqmaxlen="16">USAGE</struct>
      </elements>
    </event>
  </events>
</eventspecification>

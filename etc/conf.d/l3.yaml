# The layer-3 messages of GPEH and UE trace as captures for Wireshark, in /var/lib/ropewalk/captures.
# Take the # off the last line, and reload. All keys: ropewalk plugins show l3
#{plugins: [l3], sinks: {captures: {type: pcapng, path: captures}}}

## Writes the layer-3 messages of GPEH and UE trace as captures for Wireshark, in /var/lib/ropewalk/captures.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## To see every key, run: ropewalk plugins show l3

# plugins:
#   - l3
# sinks:
#   captures:
#     type: pcapng
#     path: captures

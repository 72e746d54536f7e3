## Connects to an IPDR/SP exporter that waits for its collector.
## For exporters that connect to ropewalk, ropewalk.yaml has a source already.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## To see every key, run: ropewalk plugins show ipdr

# plugins:
#   - ipdr
# sources:
#   cmts2:
#     type: ipdr
#     ## Put in the exporter's address.
#     connect: 192.0.2.10:4737

## Collects DXT tickets and events from Metawin probes on the network.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## To see every key, run: ropewalk plugins show dxt

# plugins:
#   - dxt-tickets
#   - dxt-events
# sources:
#   probes:
#     type: dxt
#     ## The control port, which tickets and events share.
#     listen: 0.0.0.0:7000
#     ## Only these networks may connect. Put in those of your probes.
#     allow:
#       - 192.0.2.0/24

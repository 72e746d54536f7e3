## Collects interval tickets from Metawin probes, on this machine only. dxt.yaml opens the port to the network.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## To see every key, run: ropewalk plugins show dxt-tickets

# plugins:
#   - dxt-tickets
# sources:
#   probes:
#     type: dxt
#     ## The control port, which tickets and events share.
#     listen: 127.0.0.1:7000

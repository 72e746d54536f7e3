## Collects the event stream of an Ericsson SAPC or EPG.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## An optional key has a second "# ", and stays off until you remove that too.
## To see every key, run: ropewalk plugins show ebm

# plugins:
#   - ebm
# sources:
#   sapc:
#     type: ebm
#     ## To let the node connect, put in an address of this machine that it can reach.
#     listen: 127.0.0.1:7100
#     ## Optional: a folder with the node's XML files, which define its events.
#     ## Without it, events are held until you add it and run `ropewalk replay`.
#     # definitions: /etc/ropewalk/ebm

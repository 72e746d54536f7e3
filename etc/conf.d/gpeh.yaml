## Collects the GPEH files that are put into a folder.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## An optional key has a second "# ", and stays off until you remove that too.
## To see every key, run: ropewalk plugins show gpeh

# plugins:
#   - gpeh
#   - inbox
# sources:
#   rnc:
#     type: inbox
#     format: gpeh
#     path: /var/spool/ropewalk/gpeh
#     ## Optional: a folder with the RNC's XML files. Internal events cannot be decoded without them.
#     # definitions: /etc/ropewalk/gpeh

## Collects the subscriber and equipment trace files that are put into a folder.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## To see every key, run: ropewalk plugins show ue-trace

# plugins:
#   - ue-trace
#   - inbox
# sources:
#   traces:
#     type: inbox
#     format: ue-trace
#     path: /var/spool/ropewalk/ue-trace

## Collects the files that are put into a folder. It works for any format; this example takes IPDR documents.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## To see every key, run: ropewalk plugins show inbox

# plugins:
#   - inbox
#   - ipdr
# sources:
#   documents:
#     type: inbox
#     format: ipdr
#     path: /var/spool/ropewalk/ipdr

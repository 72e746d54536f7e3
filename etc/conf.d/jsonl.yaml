## Writes every record as a line of JSON, in /var/lib/ropewalk/jsonl.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## To see every key, run: ropewalk plugins show jsonl

# plugins:
#   - jsonl
# sinks:
#   jsonl:
#     type: jsonl
#     path: jsonl
#     ## One of: none, gzip, zstd.
#     compression: zstd

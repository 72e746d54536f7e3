## Writes the IPDR records as CSV files, in /var/lib/ropewalk/csv.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## To see every key, run: ropewalk plugins show csv

# plugins:
#   - csv
# sinks:
#   csv:
#     type: csv
#     path: csv
#     ## Without this key, every table is written.
#     tables:
#       - ipdr_*
#     ## One of: none, gzip, zstd.
#     compression: gzip

## Writes every record to Parquet files, in /var/lib/ropewalk/lake.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## To see every key, run: ropewalk plugins show parquet

# plugins:
#   - parquet
# sinks:
#   lake:
#     type: parquet
#     path: lake

## ropewalk.yaml has the SQLite database already. This file adds the indexes that make `ropewalk trace` fast.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## An optional key has a second "# ", and stays off until you remove that too.
## To see every key, run: ropewalk plugins show sqlite

# sinks:
#   db:
#     indexes:
#       - imsi+time
#       - ue_context+time
#     ## Optional: DELETES every row whose time is older than this, also those that are stored already.
#     ## Without it, all rows are kept and the database keeps growing.
#     # keep: 30d
#     ## Optional: DELETES the oldest rows while the database is larger than this.
#     # max_size: 50GB

## Stores every record in a PostgreSQL database, which several collectors can share.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## An optional key has a second "# ", and stays off until you remove that too.
## To see every key, run: ropewalk plugins show postgres

# plugins:
#   - postgres
# sinks:
#   central:
#     type: postgres
#     ## Put in your role, server and database.
#     url: postgresql://ropewalk@db.example.net/records
#     ## Optional: a file that holds the role's password.
#     # password:
#     #   file: postgres.password
#     ## Optional: DELETES every row whose time is older than this, also those that are stored already.
#     # keep: 1y
#     ## Optional: DELETES the oldest rows while the tables are larger than this.
#     # max_size: 500GB

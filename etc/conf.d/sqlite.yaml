# ropewalk.yaml has the database already. This keeps 30 days in it, and makes `ropewalk trace` fast.
# Take the # off the last line, and reload. All keys: ropewalk plugins show sqlite
#{sinks: {db: {keep: 30d, indexes: [imsi+time, ue_context+time]}}}

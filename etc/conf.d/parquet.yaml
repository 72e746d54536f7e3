# A lake, in /var/lib/ropewalk/lake.
# Take the # off the last line, and reload. All keys: ropewalk plugins show parquet
#{plugins: [parquet], sinks: {lake: {type: parquet, path: lake}}}

# CSV files of the IPDR records, in /var/lib/ropewalk/csv.
# Take the # off the last line, and reload. All keys: ropewalk plugins show csv
#{plugins: [csv], sinks: {csv: {type: csv, path: csv, tables: ["ipdr_*"], compression: gzip}}}

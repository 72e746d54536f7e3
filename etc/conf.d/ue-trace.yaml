# Trace files that are dropped in a folder.
# Take the # off the last line, and reload. All keys: ropewalk plugins show ue-trace
#{plugins: [ue-trace, inbox], sources: {traces: {type: inbox, format: ue-trace, path: /var/spool/ropewalk/ue-trace}}}

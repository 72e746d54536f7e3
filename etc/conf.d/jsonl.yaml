# JSON Lines, in /var/lib/ropewalk/jsonl.
# Take the # off the last line, and reload. All keys: ropewalk plugins show jsonl
#{plugins: [jsonl], sinks: {jsonl: {type: jsonl, path: jsonl, compression: zstd}}}

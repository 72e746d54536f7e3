# The configuration under which the release was frozen. Relative paths let a copy run in any folder.
# Everything that can expire is kept for a century, so that a copy behaves the same in any later year.
state_dir: state
plugins: [ipdr, dxt-tickets, dxt-events, ebm, gpeh, ue-trace, inbox, l3, sqlite, parquet, csv, jsonl]
journal: {keep: 36500d}
rejects: {keep: 36500d}

sources:
  cmts: {type: ipdr, listen: "127.0.0.1:0", remember: 36500d}
  probes: {type: dxt, listen: "127.0.0.1:0", resume_overlap: 60s}
  sapc: {type: ebm, listen: "127.0.0.1:0", definitions: definitions/ebm}
  rnc: {type: inbox, format: gpeh, path: inbox/rnc, definitions: definitions/gpeh, settle: 0, remember: 36500d}
  traces: {type: inbox, format: ue-trace, path: inbox/traces, settle: 0, remember: 36500d}
  # These two have no definitions, so their events are held for replay.
  new_sapc: {type: ebm, listen: "127.0.0.1:0"}
  new_rnc: {type: inbox, format: gpeh, path: inbox/new_rnc, settle: 0, remember: 36500d}

sinks:
  db: {type: sqlite, path: records.db, indexes: [imsi+time]}
  lake: {type: parquet, path: lake, roll_age: 1s}
  csv: {type: csv, path: csv, roll_age: 1s}
  jsonl: {type: jsonl, path: jsonl, roll_age: 1s}
  captures: {type: pcapng, path: captures, roll_age: 1s}
  xdr: {type: ipdr-document, path: xdr, encoding: xdr, roll_age: 1s}
  xml: {type: ipdr-document, path: xml, encoding: xml, roll_age: 1s}

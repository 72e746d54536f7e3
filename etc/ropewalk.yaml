# Files in conf.d/ are merged in. `ropewalk check` validates them all, and `ropewalk plugins show NAME` lists the keys.
state_dir: /var/lib/ropewalk

plugins: [ipdr, sqlite]

sources:
  cmts: {type: ipdr, listen: "127.0.0.1:4737"}

sinks:
  db: {type: sqlite, path: records.db}

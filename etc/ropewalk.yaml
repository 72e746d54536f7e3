# The files in conf.d/ are merged in, and have an example for each plugin. After a change: systemctl reload ropewalk
# `ropewalk check` validates them all, and `ropewalk plugins show NAME` lists a plugin's keys.
state_dir: /var/lib/ropewalk

plugins: [ipdr, sqlite, console]  # The console is at http://127.0.0.1:9737/

sources:
  cmts: {type: ipdr, listen: "127.0.0.1:4737"}

sinks:
  db: {type: sqlite, path: records.db}

# Events from a SAPC or EPG. Add `definitions: FOLDER` with the node's XML; until then, events wait for a replay.
# Take the # off the last line, and reload. All keys: ropewalk plugins show ebm
#{plugins: [ebm], sources: {sapc: {type: ebm, listen: "127.0.0.1:7100"}}}

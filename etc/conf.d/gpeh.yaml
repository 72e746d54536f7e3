# GPEH files that are dropped in a folder. For internal events, add `definitions: FOLDER` with the RNC's XML.
# Take the # off the last line, and reload. All keys: ropewalk plugins show gpeh
#{plugins: [gpeh, inbox], sources: {rnc: {type: inbox, format: gpeh, path: /var/spool/ropewalk/gpeh}}}

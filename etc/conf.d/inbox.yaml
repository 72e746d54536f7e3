# Files of any format that are dropped in a folder; here, IPDR documents.
# Take the # off the last line, and reload. All keys: ropewalk plugins show inbox
#{plugins: [inbox, ipdr], sources: {documents: {type: inbox, format: ipdr, path: /var/spool/ropewalk/ipdr}}}

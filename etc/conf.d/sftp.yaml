# Fetches a node's files. Put in its name, your account and its host key.
# Take the # off the last line, and reload. All keys: ropewalk plugins show sftp
#{plugins: [sftp, gpeh], sources: {rnc01: {type: sftp, format: gpeh, host: rnc01.example.net, path: /c/pm_data, user: collector, password: {file: rnc01.password}, host_key: "SHA256:FINGERPRINT"}}}

## Fetches a node's files over SFTP. It works for any format; this example takes GPEH.
## First write the account's password into /etc/ropewalk/rnc01.password.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## To see every key, run: ropewalk plugins show sftp

# plugins:
#   - sftp
#   - gpeh
# sources:
#   rnc01:
#     type: sftp
#     format: gpeh
#     ## Put in the node's name, the folder there, and your account.
#     host: rnc01.example.net
#     path: /c/pm_data
#     user: collector
#     password:
#       file: rnc01.password
#     ## Put in the fingerprint of the node's host key, as `ssh-keygen -l` prints it.
#     host_key: SHA256:FINGERPRINT
#     ## Set this to true only for an old node, if `ropewalk status` asks for it.
#     legacy_algorithms: false

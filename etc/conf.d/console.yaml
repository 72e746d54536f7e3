## The web console is on already, for this machine only. This file opens it to the network.
## First write a password of 16 characters or more into /etc/ropewalk/console.token.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## To see every key, run: ropewalk plugins show console

# services:
#   console:
#     listen: 0.0.0.0:9737
#     ## The password that a browser must give.
#     token:
#       file: console.token

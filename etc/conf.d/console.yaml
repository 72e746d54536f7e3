# The console is on already. This opens it to the network, with the token in that file as its password.
# Take the # off the last line, and reload. All keys: ropewalk plugins show console
#{services: {console: {listen: "0.0.0.0:9737", token: {file: console.token}}}}

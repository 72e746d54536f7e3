# Interval tickets from Metawin probes. dxt.yaml opens the port to the network.
# Take the # off the last line, and reload. All keys: ropewalk plugins show dxt-tickets
#{plugins: [dxt-tickets], sources: {probes: {type: dxt, listen: "127.0.0.1:7000"}}}

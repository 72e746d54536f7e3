# The control port that DXT tickets and events share. This opens it to the probes' network.
# Take the # off the last line, and reload. All keys: ropewalk plugins show dxt
#{plugins: [dxt-tickets, dxt-events], sources: {probes: {type: dxt, listen: "0.0.0.0:7000", allow: [192.0.2.0/24]}}}

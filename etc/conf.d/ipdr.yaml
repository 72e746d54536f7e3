# ropewalk.yaml listens for IPDR/SP exporters already. This dials one that waits for its collector.
# Take the # off the last line, and reload. All keys: ropewalk plugins show ipdr
#{plugins: [ipdr], sources: {cmts2: {type: ipdr, connect: "192.0.2.10:4737"}}}

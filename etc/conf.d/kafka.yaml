# A message for each record. With `send: chunks`, raw chunks for another ropewalk instead.
# Take the # off the last line, and reload. All keys: ropewalk plugins show kafka
#{plugins: [kafka], sinks: {bus: {type: kafka, brokers: ["kafka.example.net:9092"], topic: "ropewalk.{table}"}}}

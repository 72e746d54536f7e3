## Sends each record to Kafka, as a JSON message.
##
## To enable this file, take the first "# " off each line below. Then run: systemctl reload ropewalk
## To see every key, run: ropewalk plugins show kafka

# plugins:
#   - kafka
# sinks:
#   bus:
#     type: kafka
#     ## Put in some of your cluster's brokers.
#     brokers:
#       - kafka.example.net:9092
#     ## {table} stands for the name of each record's table.
#     topic: ropewalk.{table}

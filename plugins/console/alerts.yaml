# Example rules for Prometheus. They expect the scrape job to be named ropewalk.
groups:
  - name: ropewalk
    rules:
      - alert: RopewalkDown
        expr: up{job="ropewalk"} == 0 or ropewalk_up == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The collector does not answer"}
      - alert: RopewalkJournalBlocked
        expr: ropewalk_journal_blocked == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The journal takes nothing, and senders wait or drop"}
      - alert: RopewalkJournalFilling
        expr: ropewalk_journal_bytes / ropewalk_journal_max_bytes > 0.7
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The journal is over 70% full"}
      - alert: RopewalkDiskFilling
        expr: ropewalk_disk_days_until_full < 14
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The disk at {{ $labels.disk }} will be full within two weeks"}
      - alert: RopewalkDiskAlmostFull
        expr: ropewalk_disk_days_until_full < 2
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The disk at {{ $labels.disk }} is full, or will be within two days"}
      - alert: RopewalkSinkBehind
        expr: ropewalk_sink_failing == 1 or ropewalk_sink_lag_seconds > 900
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Sink {{ $labels.sink }} fails or is far behind"}
      - alert: RopewalkSinkMissedRecords
        expr: increase(ropewalk_sink_missed_total[1h]) > 0
        labels: {severity: critical}
        annotations: {summary: "Sink {{ $labels.sink }} has lost records"}
      - alert: RopewalkSourceSilent
        expr: ropewalk_source_nodes == 0
        for: 20m
        labels: {severity: warning}
        annotations: {summary: "No node has sent anything to source {{ $labels.source }}"}
      - alert: RopewalkNodeSilent
        expr: ropewalk_node_silent == 1
        labels: {severity: warning}
        annotations: {summary: "Node {{ $labels.node }} of {{ $labels.source }} has been silent for much longer than usual"}
      - alert: RopewalkPeriodsMissing
        expr: ropewalk_source_unacknowledged_losses{kind="missing_periods"} > 0
        for: 15m  # A file that is only late takes its period out of the count again.
        labels: {severity: warning}
        annotations: {summary: "A node of {{ $labels.source }} has skipped periods; `ropewalk nodes` names it"}
      - alert: RopewalkSenderLoses
        expr: ropewalk_source_unacknowledged_losses{kind!="missing_periods"} > 0
        labels: {severity: warning}
        annotations: {summary: "A node of {{ $labels.source }} has lost records; `ropewalk nodes` names it"}
      - alert: RopewalkRejects
        expr: increase(ropewalk_sink_rejects_total[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Records for {{ $labels.sink }} are rejected"}
      - alert: RopewalkReloadFailed
        expr: ropewalk_reload_failed == 1
        labels: {severity: warning}
        annotations: {summary: "The configuration on disk is not the one that runs"}
      - alert: RopewalkNeedsYou
        expr: ropewalk_health == 2
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "`ropewalk status` lists a critical problem, and what to do about it"}
      - alert: RopewalkLedgerDoesNotBalance
        expr: ropewalk_ledger_balanced == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Records from {{ $labels.source }} to {{ $labels.sink }} are unaccounted for; run ropewalk audit"}

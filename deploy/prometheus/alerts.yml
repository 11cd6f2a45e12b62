# Each alert has a row in the runbook, in docs/operations.md.
groups:
  - name: ftbi
    rules:
      - alert: FtbiServeDown
        expr: up{job="ftbi-serve"} == 0 or absent(up{job="ftbi-serve"})
        for: 1m
        labels: {severity: page}
        annotations: {summary: "No floors are being served."}

      - alert: FtbiStreamDown
        expr: up{job="ftbi-stream"} == 0
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "The stream is not running."}

      # An average, so that a process which keeps restarting does not reset the alert.
      - alert: FtbiUnhealthy
        expr: avg_over_time(ftbi_healthy[10m]) <= 0.5
        for: 2m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.job }} is unhealthy. Its /healthz says why."}

      - alert: FtbiRestarting
        expr: changes(process_start_time_seconds{job=~"ftbi-.*"}[30m]) >= 3
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.job }} keeps restarting."}

      - alert: FtbiFloorsFailing
        expr: rate(ftbi_floors_requests_total{status="503"}[5m]) > 0
        for: 2m
        labels: {severity: page}
        annotations: {summary: "Some publishers have no floors file."}

      # From serve, which has it for a stream on a cluster too.
      - alert: FtbiBehind
        expr: ftbi_watermark_lag_seconds{job="ftbi-serve"} > 900
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "The stream is behind, or its source is silent."}

      - alert: FtbiRowsRejected
        expr: increase(ftbi_rows_rejected_total[30m]) > 0.01 * increase(ftbi_rows_read_total[30m])
        for: 30m
        labels: {severity: ticket}
        annotations: {summary: "Over 1% of the rows are being rejected."}

      - alert: FtbiNoCheckpoints
        expr: increase(ftbi_snapshots_total[10m]) == 0 and increase(ftbi_rows_read_total[10m]) > 0
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "The stream reads rows, but takes no checkpoints."}

      - alert: FtbiPinned
        expr: ftbi_pins > 0
        for: 1d
        labels: {severity: info}
        annotations: {summary: "A pin has been in force for a day."}

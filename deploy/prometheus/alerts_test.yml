# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
tests:
  - name: a short stop is allowed, and a long one is not
    interval: 1m
    input_series:
      - {series: 'up{job="ftbi-serve"}', values: 1 0 1 0x20}
      - {series: 'up{job="ftbi-stream"}', values: 1 0 0 0 1 0x20}
    alert_rule_test:
      - {eval_time: 2m, alertname: FtbiServeDown}
      - eval_time: 5m
        alertname: FtbiServeDown
        exp_alerts:
          - exp_labels: {job: ftbi-serve, severity: page}
            exp_annotations: {summary: "No floors are being served."}
      - {eval_time: 8m, alertname: FtbiStreamDown}
      - eval_time: 11m
        alertname: FtbiStreamDown
        exp_alerts:
          - exp_labels: {job: ftbi-stream, severity: ticket}
            exp_annotations: {summary: "The stream is not running."}

  - name: serve is not scraped at all
    interval: 1m
    input_series:
      - {series: 'up{job="ftbi-stream"}', values: 1x5}
    alert_rule_test:
      - eval_time: 3m
        alertname: FtbiServeDown
        exp_alerts:
          - exp_labels: {job: ftbi-serve, severity: page}
            exp_annotations: {summary: "No floors are being served."}

  - name: a healthy minute does not end an unhealthy spell
    interval: 1m
    input_series:
      - {series: 'ftbi_healthy{job="ftbi-stream"}', values: 1x10 0 1x10 0 0 0 1 0 0 0 1 0 0 0}
    alert_rule_test:
      - {eval_time: 20m, alertname: FtbiUnhealthy}
      - eval_time: 33m
        alertname: FtbiUnhealthy
        exp_alerts:
          - exp_labels: {job: ftbi-stream, severity: page}
            exp_annotations: {summary: "ftbi-stream is unhealthy. Its /healthz says why."}

  - name: three restarts
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="ftbi-stream"}', values: 1 1 2 2 3 3 4 4}
    alert_rule_test:
      - {eval_time: 5m, alertname: FtbiRestarting}
      - eval_time: 7m
        alertname: FtbiRestarting
        exp_alerts:
          - exp_labels: {job: ftbi-stream, severity: ticket}
            exp_annotations: {summary: "ftbi-stream keeps restarting."}

  - name: a 404 is allowed, and a 503 is not
    interval: 1m
    input_series:
      - {series: 'ftbi_floors_requests_total{job="ftbi-serve",status="404"}', values: 0+9x20}
      - {series: 'ftbi_floors_requests_total{job="ftbi-serve",status="503"}', values: 0x10 1+1x9}
    alert_rule_test:
      - {eval_time: 9m, alertname: FtbiFloorsFailing}
      - eval_time: 15m
        alertname: FtbiFloorsFailing
        exp_alerts:
          - exp_labels: {job: ftbi-serve, severity: page, status: "503"}
            exp_annotations: {summary: "Some publishers have no floors file."}

  - name: the watermark stops
    interval: 1m
    input_series:
      - {series: 'ftbi_watermark_lag_seconds{job="ftbi-serve"}', values: 60+60x30}
    alert_rule_test:
      - {eval_time: 20m, alertname: FtbiBehind}
      - eval_time: 30m
        alertname: FtbiBehind
        exp_alerts:
          - exp_labels: {job: ftbi-serve, severity: ticket}
            exp_annotations: {summary: "The stream is behind, or its source is silent."}

  - name: rejected rows go from 0.5% to 5%
    interval: 1m
    input_series:
      - {series: 'ftbi_rows_read_total{job="ftbi-stream"}', values: 0+1000x150}
      - {series: 'ftbi_rows_rejected_total{job="ftbi-stream"}', values: 0+5x70 400+50x79}
    alert_rule_test:
      - {eval_time: 70m, alertname: FtbiRowsRejected}
      - eval_time: 120m
        alertname: FtbiRowsRejected
        exp_alerts:
          - exp_labels: {job: ftbi-stream, severity: ticket}
            exp_annotations: {summary: "Over 1% of the rows are being rejected."}

  - name: checkpoints stop, first while idle and then while rows are read
    interval: 1m
    input_series:
      - {series: 'ftbi_snapshots_total{job="ftbi-stream"}', values: 7x50}
      - {series: 'ftbi_rows_read_total{job="ftbi-stream"}', values: 0x25 9+9x24}
    alert_rule_test:
      - {eval_time: 25m, alertname: FtbiNoCheckpoints}
      - eval_time: 40m
        alertname: FtbiNoCheckpoints
        exp_alerts:
          - exp_labels: {job: ftbi-stream, severity: ticket}
            exp_annotations: {summary: "The stream reads rows, but takes no checkpoints."}

  - name: a pin is left in force
    interval: 1m
    input_series:
      - {series: 'ftbi_pins{job="ftbi-serve"}', values: 1x1500}
    alert_rule_test:
      - {eval_time: 23h, alertname: FtbiPinned}
      - eval_time: 25h
        alertname: FtbiPinned
        exp_alerts:
          - exp_labels: {job: ftbi-serve, severity: info}
            exp_annotations: {summary: "A pin has been in force for a day."}

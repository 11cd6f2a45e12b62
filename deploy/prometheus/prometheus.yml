# A whole configuration for one machine. In your own, keep these job names: the alerts use them.
global:
  scrape_interval: 15s
rule_files:
  - alerts.yml
scrape_configs:
  - job_name: ftbi-serve
    static_configs:
      - targets: ["127.0.0.1:8081"]
  - job_name: ftbi-stream
    static_configs:
      - targets: ["127.0.0.1:8082"]

# A whole configuration for Prometheus. To use one that you have, take rule_files and the job.
global:
  scrape_interval: 15s
  evaluation_interval: 30s

rule_files:
  - stationd.rules.yml

# Without an Alertmanager, alerts show in Prometheus but reach nobody.
# alerting:
#   alertmanagers:
#     - static_configs: [{targets: ["127.0.0.1:9093"]}]

scrape_configs:
  - job_name: stationd # the alerts and the dashboard use this name
    honor_labels: true
    static_configs:
      # One entry for each station. The label names it while it is down; keep it equal to station.id.
      - targets: ["127.0.0.1:9847"]
        labels: {station: hub}

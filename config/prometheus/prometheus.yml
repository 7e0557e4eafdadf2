# prometheus --config.file=config/prometheus/prometheus.yml --web.listen-address=127.0.0.1:9090

global:
  scrape_interval: 5s
  scrape_timeout: 4s
  evaluation_interval: 1s  # an alarm waits for a scrape and then for this

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

scrape_configs:
  - job_name: qrsmon  # the rules and the dashboards use this name
    static_configs:
      - targets: ["127.0.0.1:9770"]  # one for each daemon
    # For daemons with a token:
    # authorization:
    #   credentials_file: http.token

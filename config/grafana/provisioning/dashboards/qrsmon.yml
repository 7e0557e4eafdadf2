apiVersion: 1

providers:
  - name: qrsmon
    folder: qrsmon
    type: file
    options:
      path: /var/lib/grafana/dashboards/qrsmon  # copy config/grafana/dashboards/*.json here

apiVersion: 1

datasources:
  - name: qrsmon
    uid: qrsmon  # the dashboards refer to this
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    jsonData:
      timeInterval: 5s  # the scrape interval

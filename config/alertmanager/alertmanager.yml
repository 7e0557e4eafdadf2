# prometheus-alertmanager --config.file=config/alertmanager/alertmanager.yml \
#     --cluster.listen-address= --web.listen-address=127.0.0.1:9093

route:
  receiver: ward
  group_by: [alertname, instance, kind]
  group_wait: 0s      # the default would hold an asystole back for 30 s
  group_interval: 5s  # and a second patient's, in the same group, for 5 minutes
  repeat_interval: 30m
  routes:
    - matchers: [severity="critical"]
      group_by: [alertname, instance, stream, kind]  # each patient has a message of their own
      repeat_interval: 2m

inhibit_rules:
  # Once an overload has lasted, the critical alert says it all.
  - source_matchers: [alertname="QrsmonLagging"]
    target_matchers: [alertname="QrsmonOverloaded"]
    equal: [instance]

receivers:
  - name: ward
    webhook_configs:
      - url: http://127.0.0.1:9771/alerts  # replace this with your pager's
        send_resolved: true

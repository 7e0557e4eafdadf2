rule_files:
  - rules.yml
evaluation_interval: 5s

tests:
  - name: each alarm fires at once, and until it or the episode that replaced it is answered
    interval: 5s
    input_series:
      - series: qrsmon_alarm_unanswered{job="qrsmon",instance="a",stream="bed1",kind="vtach",priority="high",id="x"}
        values: _ 1 stale
      - series: qrsmon_alarm_unanswered{job="qrsmon",instance="a",stream="bed1",kind="vtach",priority="high",id="z"}
        values: _ _ 1 1 stale
    alert_rule_test:
      - {eval_time: 0s, alertname: PatientAlarmHigh, exp_alerts: []}
      - eval_time: 5s
        alertname: PatientAlarmHigh
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, stream: bed1, kind: vtach, priority: high, id: x, severity: critical}
            exp_annotations: {summary: 'vtach on bed1'}
      - eval_time: 15s
        alertname: PatientAlarmHigh
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, stream: bed1, kind: vtach, priority: high, id: x, severity: critical}
            exp_annotations: {summary: 'vtach on bed1'}
          - exp_labels: {job: qrsmon, instance: a, stream: bed1, kind: vtach, priority: high, id: z, severity: critical}
            exp_annotations: {summary: 'vtach on bed1'}
      - {eval_time: 20s, alertname: PatientAlarmHigh, exp_alerts: []}

  - name: each priority has its alert
    interval: 5s
    input_series:
      - series: qrsmon_alarm_unanswered{job="qrsmon",instance="a",stream="bed1",kind="brady",priority="medium",id="x"}
        values: 1
      - series: qrsmon_alarm_unanswered{job="qrsmon",instance="a",stream="bed1",kind="drift",priority="low",id="x"}
        values: 1
    alert_rule_test:
      - {eval_time: 0s, alertname: PatientAlarmHigh, exp_alerts: []}
      - eval_time: 0s
        alertname: PatientAlarmMedium
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, stream: bed1, kind: brady, priority: medium, id: x, severity: warning}
            exp_annotations: {summary: 'brady on bed1'}
      - eval_time: 0s
        alertname: PatientAlarmLow
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, stream: bed1, kind: drift, priority: low, id: x, severity: info}
            exp_annotations: {summary: 'drift on bed1'}

  - name: a daemon that dies is reported, and its alarms stand until it is ready again
    interval: 5s
    input_series:
      - series: up{job="qrsmon",instance="a"}
        values: 1 0 0 0 1 1
      - series: qrsmon_ready{job="qrsmon",instance="a"}
        values: 1 stale _ _ 0 1
      - series: qrsmon_alarm_unanswered{job="qrsmon",instance="a",stream="bed1",kind="asystole",priority="high",id="x"}
        values: 1 stale
    alert_rule_test:
      - {eval_time: 5s, alertname: QrsmonDown, exp_alerts: []}
      - eval_time: 15s
        alertname: QrsmonDown
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, severity: critical}
            exp_annotations: {summary: 'a cannot be scraped, so its patients may be unmonitored'}
      - eval_time: 15s
        alertname: PatientAlarmHigh
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, stream: bed1, kind: asystole, priority: high, id: x, severity: critical}
            exp_annotations: {summary: 'asystole on bed1'}
      - eval_time: 20s
        alertname: PatientAlarmHigh
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, stream: bed1, kind: asystole, priority: high, id: x, severity: critical}
            exp_annotations: {summary: 'asystole on bed1'}
      - {eval_time: 25s, alertname: PatientAlarmHigh, exp_alerts: []}
      - {eval_time: 25s, alertname: QrsmonDown, exp_alerts: []}
      - {eval_time: 2m, alertname: QrsmonAbsent, exp_alerts: []}

  - name: an overload is one alert from its first moment, not one for each stream
    interval: 5s
    input_series:
      - series: qrsmon_overloaded{job="qrsmon",instance="a"}
        values: 0 1 0
      - series: qrsmon_alarm_unanswered{job="qrsmon",instance="a",stream="bed1",kind="overrun",priority="medium",id="x"}
        values: _ 1 1
      - series: qrsmon_alarm_unanswered{job="qrsmon",instance="a",stream="bed1",kind="brady",priority="medium",id="x"}
        values: _ 1 stale
    alert_rule_test:
      - eval_time: 5s
        alertname: QrsmonOverloaded
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, severity: warning}
            exp_annotations: {summary: 'a is overloaded, so its alarms come late'}
      - eval_time: 5s
        alertname: PatientAlarmMedium
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, stream: bed1, kind: brady, priority: medium, id: x, severity: warning}
            exp_annotations: {summary: 'brady on bed1'}
      - eval_time: 10s  # a source that overruns its window, with no overload
        alertname: PatientAlarmMedium
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, stream: bed1, kind: overrun, priority: medium, id: x, severity: warning}
            exp_annotations: {summary: 'overrun on bed1'}

  - name: a lag must last
    interval: 5s
    input_series:
      - series: qrsmon_lag_seconds{job="qrsmon",instance="a"}
        values: 9 0 4 5 6
    alert_rule_test:
      - {eval_time: 5s, alertname: QrsmonLagging, exp_alerts: []}
      - eval_time: 20s
        alertname: QrsmonLagging
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, severity: critical}
            exp_annotations: {summary: 'a is 6 s behind its sources'}

  - name: losses are reported
    interval: 5s
    input_series:
      - series: qrsmon_dropped_samples_total{job="qrsmon",instance="a"}
        values: 0 0 360x60
      - series: qrsmon_samples_total{job="qrsmon",instance="a"}
        values: 0+1000x60
      - series: qrsmon_missing_samples_total{job="qrsmon",instance="a"}
        values: 0+20x60
      - series: qrsmon_refusals_total{job="qrsmon",instance="a",reason="duplicate"}
        values: 0 0 1x60
      - series: qrsmon_refusals_total{job="qrsmon",instance="a",reason="ended"}
        values: 0 0 1x60
      - series: qrsmon_plugin_failures_total{job="qrsmon",instance="a",plugin="Mine"}
        values: 0 0 1x60
      - series: qrsmon_analysis_failures_total{job="qrsmon",instance="a"}
        values: 0 0 1x60
    alert_rule_test:
      - {eval_time: 5s, alertname: QrsmonDroppingSamples, exp_alerts: []}
      - eval_time: 10s
        alertname: QrsmonDroppingSamples
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, severity: warning}
            exp_annotations: {summary: 'a has dropped samples that a source sent past its window'}
      - {eval_time: 2m, alertname: QrsmonDroppingSamples, exp_alerts: []}
      - eval_time: 10s
        alertname: QrsmonRefusing
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, reason: duplicate, severity: warning}
            exp_annotations: {summary: 'a has refused a source (duplicate)'}
      - eval_time: 10s
        alertname: QrsmonAnalysisFailing
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, severity: warning}
            exp_annotations: {summary: 'The analysis of a stream has failed on a'}
      - eval_time: 10s
        alertname: QrsmonPluginFailing
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, plugin: Mine, severity: warning}
            exp_annotations: {summary: 'The plugin Mine has failed on a'}
      - {eval_time: 1m, alertname: QrsmonMissingSamples, exp_alerts: []}
      - eval_time: 3m
        alertname: QrsmonMissingSamples
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, severity: warning}
            exp_annotations: {summary: 'Over 1 % of the samples for a are lost in gaps'}

  - name: a daemon that answers but does not work is reported
    interval: 5s
    input_series:
      - series: qrsmon_healthy{job="qrsmon",instance="a"}
        values: 1 0
      - series: qrsmon_storage_ok{job="qrsmon",instance="a"}
        values: 1 0
      - series: qrsmon_recording_ok{job="qrsmon",instance="a"}
        values: 1 0
      - series: qrsmon_storage_lost{job="qrsmon",instance="a"}
        values: 1
      - series: qrsmon_recording_trims_total{job="qrsmon",instance="a"}
        values: 0 1
      - series: qrsmon_ready{job="qrsmon",instance="a"}
        values: 0x40
    alert_rule_test:
      - eval_time: 0s
        alertname: QrsmonStorageLost
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, severity: critical}
            exp_annotations: {summary: 'a has lost part of its journal, so check alarms and limits'}
      - {eval_time: 0s, alertname: QrsmonRecordingTrimmed, exp_alerts: []}
      - eval_time: 5s
        alertname: QrsmonRecordingTrimmed
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, severity: info}
            exp_annotations: {summary: 'a is deleting ECG early to stay within record_gb'}
      - {eval_time: 0s, alertname: QrsmonStuck, exp_alerts: []}
      - eval_time: 5s
        alertname: QrsmonStuck
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, severity: critical}
            exp_annotations: {summary: 'The analysis loop of a is stuck'}
      - {eval_time: 0s, alertname: QrsmonStorageFailing, exp_alerts: []}
      - eval_time: 5s
        alertname: QrsmonStorageFailing
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, severity: warning}
            exp_annotations: {summary: 'a cannot save alarms or checkpoints'}
      - {eval_time: 0s, alertname: QrsmonRecordingFailing, exp_alerts: []}
      - eval_time: 5s
        alertname: QrsmonRecordingFailing
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, severity: warning}
            exp_annotations: {summary: 'a is not keeping recordings or trends'}
      - {eval_time: 1m, alertname: QrsmonNotReady, exp_alerts: []}
      - eval_time: 2m
        alertname: QrsmonNotReady
        exp_alerts:
          - exp_labels: {job: qrsmon, instance: a, severity: critical}
            exp_annotations: {summary: 'a has not finished starting'}

  - name: a missing job is reported
    interval: 5s
    input_series: []
    alert_rule_test:
      - eval_time: 1m
        alertname: QrsmonAbsent
        exp_alerts:
          - exp_labels: {job: qrsmon, severity: critical}
            exp_annotations: {summary: Prometheus scrapes no qrsmon daemon}

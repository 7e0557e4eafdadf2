# Check changes with: promtool test rules config/prometheus/rules_test.yml

groups:
  - name: qrsmon-patients
    rules:
      # The alarms that call for somebody: neither acknowledged nor silenced. A latched one
      # counts, so a run that is over between two scrapes still gets through. Each alarm has its
      # own `id`, and is therefore a new alert.
      - record: qrsmon:alarm_calling
        expr: |
          qrsmon_alarm_unanswered
          # A daemon that cannot be asked has not resolved anything.
          or (qrsmon:alarm_calling and on (job, instance) (up == 0 or qrsmon_ready == 0))
          # A new episode replaces a latched alarm, which is resolved only with that episode. The
          # value counts the evaluations since then, so that the 20 newest are kept.
          or bottomk without (id) (20,
            (qrsmon:alarm_calling{priority="high"} + 1 unless qrsmon_alarm_unanswered)
            and ignoring (id) qrsmon_alarm_unanswered
          )

      - alert: PatientAlarmHigh
        expr: qrsmon:alarm_calling{priority="high"}
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.kind }} on {{ $labels.stream }}'

      - alert: PatientAlarmMedium
        # An overload raises `overrun` on every stream, and QrsmonOverloaded says it once. Left to
        # Alertmanager's inhibition, whichever arrived first would be sent.
        expr: |
          qrsmon:alarm_calling{priority="medium"}
          unless (qrsmon:alarm_calling{kind="overrun"} and on (job, instance) qrsmon_overloaded == 1)
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.kind }} on {{ $labels.stream }}'

      - alert: PatientAlarmLow
        expr: qrsmon:alarm_calling{priority="low"}
        labels:
          severity: info
        annotations:
          summary: '{{ $labels.kind }} on {{ $labels.stream }}'

  - name: qrsmon-daemon
    rules:
      - alert: QrsmonDown
        expr: up{job="qrsmon"} == 0
        for: 10s
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.instance }} cannot be scraped, so its patients may be unmonitored'

      - alert: QrsmonAbsent
        expr: absent(up{job="qrsmon"})
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: 'Prometheus scrapes no qrsmon daemon'

      - alert: QrsmonStuck
        expr: qrsmon_healthy == 0
        labels:
          severity: critical
        annotations:
          summary: 'The analysis loop of {{ $labels.instance }} is stuck'

      - alert: QrsmonNotReady
        expr: qrsmon_ready == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.instance }} has not finished starting'

      - alert: QrsmonOverloaded
        expr: qrsmon_overloaded == 1
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.instance }} is overloaded, so its alarms come late'

      - alert: QrsmonLagging
        expr: qrsmon_lag_seconds > 3
        for: 10s
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.instance }} is {{ $value | printf "%.0f" }} s behind its sources'

      - alert: QrsmonDroppingSamples
        expr: increase(qrsmon_dropped_samples_total[1m]) > 0
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.instance }} has dropped samples that a source sent past its window'

      - alert: QrsmonMissingSamples
        expr: rate(qrsmon_missing_samples_total[1m]) > 0.01 * rate(qrsmon_samples_total[1m])
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: 'Over 1 % of the samples for {{ $labels.instance }} are lost in gaps'

      - alert: QrsmonRefusing
        expr: increase(qrsmon_refusals_total{reason!="ended"}[1m]) > 0
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.instance }} has refused a source ({{ $labels.reason }})'

      - alert: QrsmonAnalysisFailing
        expr: increase(qrsmon_analysis_failures_total[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: 'The analysis of a stream has failed on {{ $labels.instance }}'

      - alert: QrsmonPluginFailing
        expr: increase(qrsmon_plugin_failures_total[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: 'The plugin {{ $labels.plugin }} has failed on {{ $labels.instance }}'

      - alert: QrsmonStorageFailing
        expr: qrsmon_storage_ok == 0
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.instance }} cannot save alarms or checkpoints'

      - alert: QrsmonStorageLost
        expr: qrsmon_storage_lost == 1
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.instance }} has lost part of its journal, so check alarms and limits'

      - alert: QrsmonRecordingTrimmed
        expr: increase(qrsmon_recording_trims_total[1h]) > 0
        labels:
          severity: info
        annotations:
          summary: '{{ $labels.instance }} is deleting ECG early to stay within record_gb'

      - alert: QrsmonRecordingFailing
        expr: qrsmon_recording_ok == 0
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.instance }} is not keeping recordings or trends'

# For `promtool test rules`. Each alert keeps quiet through a blip or a restart, and fires on the real thing.
rule_files: [../../../config/fdxd-alerts.yml]
tests:
  - interval: 1m
    input_series: [{series: 'up{job="fdxd"}', values: 1 0 1 1 1 0x20}]
    alert_rule_test:
      - {alertname: FdxdDown, eval_time: 3m, exp_alerts: []}
      - alertname: FdxdDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: fdxd, severity: critical}
            exp_annotations:
              summary: fdxd does not answer. See systemctl status fdxd.
  - interval: 1m
    input_series: [{series: 'fdxd_trouble{job="fdxd", kind="waiting"}', values: 1 1 1 0 0 1x20}]
    alert_rule_test:
      - {alertname: FdxdNoChannel, eval_time: 4m, exp_alerts: []}
      - alertname: FdxdNoChannel
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: fdxd, kind: waiting, severity: critical}
            exp_annotations:
              summary: fdxd is waiting for a snapshot. See the last rejection in fdxd status.
  - interval: 1m
    input_series: [{series: 'fdxd_trouble{job="fdxd", kind="stale"}', values: 0 1 0 0 0 1x20}]
    alert_rule_test:
      - {alertname: FdxdStaleChannel, eval_time: 2m, exp_alerts: []}
      - alertname: FdxdStaleChannel
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: fdxd, kind: stale, severity: critical}
            exp_annotations:
              summary: Some tones' matrices have stopped coming. Check the DPU's publisher.
  - interval: 1m
    input_series: [{series: 'fdxd_faults_total{job="fdxd"}', values: 3 3 0 0 0 1x20}]
    alert_rule_test:
      - {alertname: FdxdFaults, eval_time: 4m, exp_alerts: []}
      - alertname: FdxdFaults
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: fdxd, severity: warning}
            exp_annotations:
              summary: The solver has failed in the last ten minutes. See fdxd history.
  - interval: 1m
    input_series: [{series: 'fdxd_trouble{job="fdxd", kind="unmet"}', values: 0 1 1 0 0 2x20}]
    alert_rule_test:
      - {alertname: FdxdMinimumRateUnmet, eval_time: 3m, exp_alerts: []}
      - alertname: FdxdMinimumRateUnmet
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: fdxd, kind: unmet, severity: warning}
            exp_annotations:
              summary: A line is below its minimum rate. fdxd health names it, and fdxd line says why.
  - interval: 1m
    input_series: [{series: 'fdxd_updates_rejected_total{job="fdxd"}', values: 0 1x14 2+1x20}]
    alert_rule_test:
      - {alertname: FdxdUpdatesRejected, eval_time: 12m, exp_alerts: []}
      - alertname: FdxdUpdatesRejected
        eval_time: 28m
        exp_alerts:
          - exp_labels: {job: fdxd, severity: warning}
            exp_annotations:
              summary: Updates keep being rejected. See fdxd history.
  - interval: 1m
    input_series: [{series: 'fdxd_gaps_total{job="fdxd"}', values: 0 1x14 2+1x20}]
    alert_rule_test:
      - {alertname: FdxdUpdatesLost, eval_time: 12m, exp_alerts: []}
      - alertname: FdxdUpdatesLost
        eval_time: 28m
        exp_alerts:
          - exp_labels: {job: fdxd, severity: warning}
            exp_annotations:
              summary: Updates keep going missing. Check the publisher's queue and its source name.
  - interval: 1m
    input_series: [{series: 'fdxd_trouble{job="fdxd", kind="fault"}', values: 0 1 0 0 0 1x20}]
    alert_rule_test:
      - {alertname: FdxdFaulty, eval_time: 2m, exp_alerts: []}
      - alertname: FdxdFaulty
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: fdxd, kind: fault, severity: critical}
            exp_annotations:
              summary: The solver keeps failing. fdxd health names the cause.
  - interval: 1m
    input_series: [{series: 'fdxd_trouble{job="fdxd", kind="replayed"}', values: 0 0 1x5}]
    alert_rule_test:
      - {alertname: FdxdReplayedChannel, eval_time: 1m, exp_alerts: []}
      - alertname: FdxdReplayedChannel
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: fdxd, kind: replayed, severity: critical}
            exp_annotations:
              summary: The DPU's updates are being applied to a replayed channel. Have it send a snapshot.
  - interval: 1m
    input_series: [{series: 'fdxd_trouble{job="fdxd", kind="silent"}', values: 0 1 0 0 0 1x20}]
    alert_rule_test:
      - {alertname: FdxdSilentLine, eval_time: 2m, exp_alerts: []}
      - alertname: FdxdSilentLine
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: fdxd, kind: silent, severity: critical}
            exp_annotations:
              summary: A customer has no service. fdxd health names the line, and fdxd line says why.
  - interval: 1m
    input_series: [{series: 'fdxd_trouble{job="fdxd", kind="config"}', values: 0 1 0 0 0 1x20}]
    alert_rule_test:
      - {alertname: FdxdConfigRefused, eval_time: 2m, exp_alerts: []}
      - alertname: FdxdConfigRefused
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: fdxd, kind: config, severity: warning}
            exp_annotations:
              summary: The configuration file was refused, so a restart may fail. See fdxd health.
  - interval: 1m
    input_series: [{series: 'fdxd_trouble{job="fdxd", kind="rejected"}', values: 0 1 0 0 0 1x20}]
    alert_rule_test:
      - {alertname: FdxdSnapshotRejected, eval_time: 2m, exp_alerts: []}
      - alertname: FdxdSnapshotRejected
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: fdxd, kind: rejected, severity: critical}
            exp_annotations:
              summary: The last snapshot was rejected, or updates keep being, so the channel is old. See fdxd health.
  - interval: 1m
    input_series: [{series: 'fdxd_trouble{job="fdxd", kind="disk"}', values: 0 1 0 0 0 1x20}]
    alert_rule_test:
      - {alertname: FdxdDisk, eval_time: 2m, exp_alerts: []}
      - alertname: FdxdDisk
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: fdxd, kind: disk, severity: warning}
            exp_annotations:
              summary: State, history, settings or the recording cannot be written. See fdxd health.
  - interval: 1m
    input_series: [{series: 'fdxd_trouble{job="fdxd", kind="crashing"}', values: 0 0 0 0 0 1x20}]
    alert_rule_test:
      - {alertname: FdxdCrashing, eval_time: 2m, exp_alerts: []}
      - alertname: FdxdCrashing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: fdxd, kind: crashing, severity: critical}
            exp_annotations:
              summary: fdxd has crashed three times in an hour. See journalctl -u fdxd.

# Prometheus alert rules for fdxd. List this file under rule_files, and name the scrape job fdxd.
groups:
  - name: fdxd
    rules:
      - alert: FdxdDown
        expr: up{job="fdxd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: fdxd does not answer. See systemctl status fdxd.
      - alert: FdxdNoChannel
        expr: fdxd_trouble{kind="waiting"} > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: fdxd is waiting for a snapshot. See the last rejection in fdxd status.
      - alert: FdxdStaleChannel  # needs daemon.stale_after_s
        expr: fdxd_trouble{kind="stale"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Some tones' matrices have stopped coming. Check the DPU's publisher.
      - alert: FdxdFaults
        expr: increase(fdxd_faults_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The solver has failed in the last ten minutes. See fdxd history.
      - alert: FdxdMinimumRateUnmet
        expr: fdxd_trouble{kind="unmet"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A line is below its minimum rate. fdxd health names it, and fdxd line says why.
      - alert: FdxdUpdatesRejected
        expr: increase(fdxd_updates_rejected_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Updates keep being rejected. See fdxd history.
      - alert: FdxdUpdatesLost
        expr: increase(fdxd_gaps_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Updates keep going missing. Check the publisher's queue and its source name.
      - alert: FdxdReplayedChannel  # needs daemon.replay_guard_s
        expr: fdxd_trouble{kind="replayed"} > 0
        labels: {severity: critical}
        annotations:
          summary: The DPU's updates are being applied to a replayed channel. Have it send a snapshot.
      - alert: FdxdFaulty
        expr: fdxd_trouble{kind="fault"} > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The solver keeps failing. fdxd health names the cause.
      - alert: FdxdSilentLine
        expr: fdxd_trouble{kind="silent"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A customer has no service. fdxd health names the line, and fdxd line says why.
      - alert: FdxdConfigRefused
        expr: fdxd_trouble{kind="config"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The configuration file was refused, so a restart may fail. See fdxd health.
      - alert: FdxdSnapshotRejected
        expr: fdxd_trouble{kind="rejected"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The last snapshot was rejected, or updates keep being, so the channel is old. See fdxd health.
      - alert: FdxdDisk
        expr: fdxd_trouble{kind="disk"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: State, history, settings or the recording cannot be written. See fdxd health.
      - alert: FdxdCrashing
        expr: fdxd_trouble{kind="crashing"} > 0
        labels: {severity: critical}
        annotations:
          summary: fdxd has crashed three times in an hour. See journalctl -u fdxd.

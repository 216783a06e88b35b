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
        expr: fdxd_lines == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: fdxd is waiting for a snapshot. See the last rejection in fdxd status.
      - alert: FdxdStaleChannel  # needs daemon.stale_after_s
        expr: fdxd_stale == 1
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
        expr: fdxd_unmet_minimum_rates > 0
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

# Alert rules for the scrape job "mediaproxy". See docs/monitoring.md.
groups:
  - name: mediaproxy
    rules:
      - alert: MediaproxyDown
        expr: up{job="mediaproxy"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The proxy does not answer Prometheus.
      - alert: MediaproxyNotServing
        expr: max by (job, pair) (mediaproxy_ready) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No proxy of this job or pair serves calls. All are starting or standing by.
      - alert: MediaproxyRestarting
        expr: changes(process_start_time_seconds{job="mediaproxy"}[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: The proxy keeps restarting. Its log says why.
      - alert: MediaproxyStoreFailing
        expr: mediaproxy_store_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: State is not being stored, so a restart or a take-over would lose calls. The status says why.
      - alert: MediaproxyFaults
        expr: increase(mediaproxy_calls_ended_total{reason="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A fault in the proxy ended a call. Its log has the details.
      - alert: MediaproxyRefusing
        expr: rate(mediaproxy_refused_requests_total[5m]) > 0 unless max_over_time(mediaproxy_draining[6m]) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Requests are refused at a limit of legs, ports or storage.
      - alert: MediaproxyLegsNearLimit
        expr: mediaproxy_legs / mediaproxy_max_legs > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 80% of --max-legs is in use.
      - alert: MediaproxyPortsNearLimit
        expr: mediaproxy_ports / (mediaproxy_ports + mediaproxy_free_ports) > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 80% of --ports is in use.
      - alert: MediaproxyFilesNearLimit
        expr: process_open_fds{job="mediaproxy"} / process_max_fds > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 80% of the limit on open files is in use. Each media port takes one.
      - alert: MediaproxyLeftDraining
        expr: mediaproxy_draining == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: The proxy has refused new calls for an hour.
      - alert: MediaproxyKernelPathOff
        expr: mediaproxy_fastpath_info{path="off"}
        for: 10m
        labels: {severity: info}
        annotations:
          summary: Speech is forwarded in user space. "mediaproxy doctor" says why.
      - alert: MediaproxyLosingPackets
        expr: rate(mediaproxy_drops_total{reason=~"receive_queue_full|send_failed|hold_full"}[5m]) > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The host loses good packets ({{ $labels.reason }}).
      - alert: MediaproxyFlooded
        expr: rate(mediaproxy_drops_total{reason=~"stranger_flood|peer_flood|rate_limited"}[5m]) > 100
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A flood is being shed ({{ $labels.reason }}).
      - alert: MediaproxyUnauthentic
        expr: rate(mediaproxy_drops_total{reason="unauthentic"}[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Protected messages fail their check. A key is wrong, or they are forged.
      - alert: MediaproxySlowFloor
        expr: histogram_quantile(0.99, rate(mediaproxy_floor_access_seconds_bucket[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of floor grants take more than 100 ms.
      - alert: MediaproxyPeersReportLoss
        expr: rate(mediaproxy_rtcp_loss_ratio_sum[5m]) / rate(mediaproxy_rtcp_loss_ratio_count[5m]) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Peers report over 2% loss, on average.
      - alert: MediaproxySIPErrors
        expr: >-
          sum without (method, code) (rate(mediaproxy_sip_responses_total{direction="sent", code=~"5.."}[5m]))
          / sum without (method, code) (rate(mediaproxy_sip_responses_total{direction="sent"}[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of SIP requests get a server error.
      - alert: MediaproxyNGErrors
        expr: >-
          sum without (command, result) (rate(mediaproxy_ng_requests_total{command=~"offer|answer", result="error"}[5m]))
          / sum without (command, result) (rate(mediaproxy_ng_requests_total{command=~"offer|answer"}[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of offers and answers over ng get an error.
      - alert: MediaproxyLogDropped
        expr: increase(mediaproxy_log_dropped_lines_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Log lines and call records are lost, as the log's reader is too slow.

# promtool test rules alerts.test.yml
# In each test the alert is due for instance a, and not for b.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="mediaproxy", instance="a"}', values: 0x90}
      - {series: 'up{job="mediaproxy", instance="b"}', values: 1x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyDown
        exp_alerts:
          - exp_labels: {severity: critical, job: mediaproxy, instance: a}
            exp_annotations:
              summary: The proxy does not answer Prometheus.
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_ready{job="mediaproxy", instance="a", pair="north"}', values: 0x90}
      - {series: 'mediaproxy_ready{job="mediaproxy", instance="b", pair="south"}', values: 0x90}
      - {series: 'mediaproxy_ready{job="mediaproxy", instance="c", pair="south"}', values: 1x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyNotServing
        exp_alerts:
          - exp_labels: {severity: critical, job: mediaproxy, pair: north}
            exp_annotations:
              summary: No proxy of this job or pair serves calls. All are starting or standing by.
  - interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="mediaproxy", instance="a"}', values: 0+60x90}
      - {series: 'process_start_time_seconds{job="mediaproxy", instance="b"}', values: 0x70 9x20}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyRestarting
        exp_alerts:
          - exp_labels: {severity: warning, job: mediaproxy, instance: a}
            exp_annotations:
              summary: The proxy keeps restarting. Its log says why.
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_store_failing{job="mediaproxy", instance="a"}', values: 1x90}
      - {series: 'mediaproxy_store_failing{job="mediaproxy", instance="b"}', values: 1x60 0x30}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyStoreFailing
        exp_alerts:
          - exp_labels: {severity: critical, job: mediaproxy, instance: a}
            exp_annotations:
              summary: State is not being stored, so a restart or a take-over would lose calls. The status says why.
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_calls_ended_total{job="mediaproxy", instance="a", reason="failed"}', values: 0x70 1x20}
      - {series: 'mediaproxy_calls_ended_total{job="mediaproxy", instance="b", reason="failed"}', values: 1x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyFaults
        exp_alerts:
          - exp_labels: {severity: warning, job: mediaproxy, instance: a, reason: failed}
            exp_annotations:
              summary: A fault in the proxy ended a call. Its log has the details.
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_refused_requests_total{job="mediaproxy", instance="a"}', values: 0+5x90}
      - {series: 'mediaproxy_refused_requests_total{job="mediaproxy", instance="b"}', values: 0+5x90}
      - {series: 'mediaproxy_draining{job="mediaproxy", instance="a"}', values: 0x90}
      - {series: 'mediaproxy_draining{job="mediaproxy", instance="b"}', values: 1x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyRefusing
        exp_alerts:
          - exp_labels: {severity: critical, job: mediaproxy, instance: a}
            exp_annotations:
              summary: Requests are refused at a limit of legs, ports or storage.
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_legs{job="mediaproxy", instance="a"}', values: 81x90}
      - {series: 'mediaproxy_legs{job="mediaproxy", instance="b"}', values: 79x90}
      - {series: 'mediaproxy_max_legs{job="mediaproxy", instance="a"}', values: 100x90}
      - {series: 'mediaproxy_max_legs{job="mediaproxy", instance="b"}', values: 100x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyLegsNearLimit
        exp_alerts:
          - exp_labels: {severity: warning, job: mediaproxy, instance: a}
            exp_annotations:
              summary: Over 80% of --max-legs is in use.
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_ports{job="mediaproxy", instance="a"}', values: 81x90}
      - {series: 'mediaproxy_ports{job="mediaproxy", instance="b"}', values: 79x90}
      - {series: 'mediaproxy_free_ports{job="mediaproxy", instance="a"}', values: 19x90}
      - {series: 'mediaproxy_free_ports{job="mediaproxy", instance="b"}', values: 21x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyPortsNearLimit
        exp_alerts:
          - exp_labels: {severity: warning, job: mediaproxy, instance: a}
            exp_annotations:
              summary: Over 80% of --ports is in use.
  - interval: 1m
    input_series:
      - {series: 'process_open_fds{job="mediaproxy", instance="a"}', values: 81x90}
      - {series: 'process_open_fds{job="mediaproxy", instance="b"}', values: 79x90}
      - {series: 'process_max_fds{job="mediaproxy", instance="a"}', values: 100x90}
      - {series: 'process_max_fds{job="mediaproxy", instance="b"}', values: 100x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyFilesNearLimit
        exp_alerts:
          - exp_labels: {severity: warning, job: mediaproxy, instance: a}
            exp_annotations:
              summary: Over 80% of the limit on open files is in use. Each media port takes one.
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_draining{job="mediaproxy", instance="a"}', values: 1x90}
      - {series: 'mediaproxy_draining{job="mediaproxy", instance="b"}', values: 0x40 1x50}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyLeftDraining
        exp_alerts:
          - exp_labels: {severity: info, job: mediaproxy, instance: a}
            exp_annotations:
              summary: The proxy has refused new calls for an hour.
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_fastpath_info{job="mediaproxy", instance="a", path="off"}', values: 1x90}
      - {series: 'mediaproxy_fastpath_info{job="mediaproxy", instance="b", path="tc"}', values: 1x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyKernelPathOff
        exp_alerts:
          - exp_labels: {severity: info, job: mediaproxy, instance: a, path: "off"}
            exp_annotations:
              summary: Speech is forwarded in user space. "mediaproxy doctor" says why.
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_drops_total{job="mediaproxy", instance="a", reason="send_failed"}', values: 0+600x90}
      - {series: 'mediaproxy_drops_total{job="mediaproxy", instance="b", reason="keep_alive"}', values: 0+600x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyLosingPackets
        exp_alerts:
          - exp_labels: {severity: critical, job: mediaproxy, instance: a, reason: send_failed}
            exp_annotations:
              summary: The host loses good packets (send_failed).
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_drops_total{job="mediaproxy", instance="a", reason="stranger_flood"}', values: 0+60000x90}
      - {series: 'mediaproxy_drops_total{job="mediaproxy", instance="b", reason="stranger_flood"}', values: 0+60x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyFlooded
        exp_alerts:
          - exp_labels: {severity: warning, job: mediaproxy, instance: a, reason: stranger_flood}
            exp_annotations:
              summary: A flood is being shed (stranger_flood).
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_drops_total{job="mediaproxy", instance="a", reason="unauthentic"}', values: 0+600x90}
      - {series: 'mediaproxy_drops_total{job="mediaproxy", instance="b", reason="unauthentic"}', values: 0+6x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyUnauthentic
        exp_alerts:
          - exp_labels: {severity: warning, job: mediaproxy, instance: a, reason: unauthentic}
            exp_annotations:
              summary: Protected messages fail their check. A key is wrong, or they are forged.
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_floor_access_seconds_bucket{job="mediaproxy", instance="a", le="0.1"}', values: 0+950x90}
      - {series: 'mediaproxy_floor_access_seconds_bucket{job="mediaproxy", instance="b", le="0.1"}', values: 0+995x90}
      - {series: 'mediaproxy_floor_access_seconds_bucket{job="mediaproxy", instance="a", le="0.3"}', values: 0+1000x90}
      - {series: 'mediaproxy_floor_access_seconds_bucket{job="mediaproxy", instance="b", le="0.3"}', values: 0+1000x90}
      - {series: 'mediaproxy_floor_access_seconds_bucket{job="mediaproxy", instance="a", le="+Inf"}', values: 0+1000x90}
      - {series: 'mediaproxy_floor_access_seconds_bucket{job="mediaproxy", instance="b", le="+Inf"}', values: 0+1000x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxySlowFloor
        exp_alerts:
          - exp_labels: {severity: warning, job: mediaproxy, instance: a}
            exp_annotations:
              summary: Over 1% of floor grants take more than 100 ms.
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_rtcp_loss_ratio_sum{job="mediaproxy", instance="a"}', values: 0+3x90}
      - {series: 'mediaproxy_rtcp_loss_ratio_sum{job="mediaproxy", instance="b"}', values: 0+1x90}
      - {series: 'mediaproxy_rtcp_loss_ratio_count{job="mediaproxy", instance="a"}', values: 0+100x90}
      - {series: 'mediaproxy_rtcp_loss_ratio_count{job="mediaproxy", instance="b"}', values: 0+100x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyPeersReportLoss
        exp_alerts:
          - exp_labels: {severity: warning, job: mediaproxy, instance: a}
            exp_annotations:
              summary: Peers report over 2% loss, on average.
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_sip_responses_total{job="mediaproxy", instance="a", direction="sent", method="INVITE", code="503"}', values: 0+10x90}
      - {series: 'mediaproxy_sip_responses_total{job="mediaproxy", instance="b", direction="sent", method="INVITE", code="503"}', values: 0+1x90}
      - {series: 'mediaproxy_sip_responses_total{job="mediaproxy", instance="a", direction="sent", method="INVITE", code="486"}', values: 0+100x90}
      - {series: 'mediaproxy_sip_responses_total{job="mediaproxy", instance="b", direction="sent", method="INVITE", code="486"}', values: 0+100x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxySIPErrors
        exp_alerts:
          - exp_labels: {severity: warning, job: mediaproxy, instance: a, direction: sent}
            exp_annotations:
              summary: Over 5% of SIP requests get a server error.
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_ng_requests_total{job="mediaproxy", instance="a", command="offer", result="error"}', values: 0+10x90}
      - {series: 'mediaproxy_ng_requests_total{job="mediaproxy", instance="b", command="offer", result="error"}', values: 0+1x90}
      - {series: 'mediaproxy_ng_requests_total{job="mediaproxy", instance="a", command="answer", result="ok"}', values: 0+100x90}
      - {series: 'mediaproxy_ng_requests_total{job="mediaproxy", instance="b", command="answer", result="ok"}', values: 0+100x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyNGErrors
        exp_alerts:
          - exp_labels: {severity: warning, job: mediaproxy, instance: a}
            exp_annotations:
              summary: Over 5% of offers and answers over ng get an error.
  - interval: 1m
    input_series:
      - {series: 'mediaproxy_log_dropped_lines_total{job="mediaproxy", instance="a"}', values: 0x70 9x20}
      - {series: 'mediaproxy_log_dropped_lines_total{job="mediaproxy", instance="b"}', values: 9x90}
    alert_rule_test:
      - eval_time: 80m
        alertname: MediaproxyLogDropped
        exp_alerts:
          - exp_labels: {severity: warning, job: mediaproxy, instance: a}
            exp_annotations:
              summary: Log lines and call records are lost, as the log's reader is too slow.

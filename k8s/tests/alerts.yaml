# Each alert waits out its `for`, then fires in the namespace "bad" and not in "good".
# scripts/check-k8s extracts rules.json from ../monitoring/alerts.yaml.
rule_files: [rules.json]
evaluation_interval: 1m
tests:
  - name: fires when over 1% of lookups fail
    interval: 1m
    input_series:
      - series: policy_sidecar_requests_total{namespace="bad", listener="local", route="self_read", outcome="unavailable"}
        values: 0+11x30
      - series: policy_sidecar_requests_total{namespace="bad", listener="local", route="self_read", outcome="ok"}
        values: 0+989x30
      - series: policy_sidecar_requests_total{namespace="good", listener="local", route="self_read", outcome="unavailable"}
        values: 0+9x30
      - series: policy_sidecar_requests_total{namespace="good", listener="local", route="self_read", outcome="ok"}
        values: 0+991x30
      - series: policy_sidecar_requests_total{namespace="good", listener="service", caller="verified", route="write", outcome="unavailable"}
        values: 0+500x30
    alert_rule_test:
      - {alertname: PolicySidecarLookupsFailing, eval_time: 1m, exp_alerts: []}
      - alertname: PolicySidecarLookupsFailing
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: bad}
            exp_annotations:
              summary: Users are denied because their attributes cannot be looked up.

  - name: fires when overrides cannot be set, but not when they cannot be listed
    interval: 1m
    input_series:
      - series: policy_sidecar_requests_total{namespace="bad", listener="service", caller="verified", route="override_write", outcome="unavailable"}
        values: 0+1x30
      - series: policy_sidecar_requests_total{namespace="good", listener="service", caller="verified", route="override_list", outcome="unavailable"}
        values: 0+1x30
    alert_rule_test:
      - alertname: PolicySidecarWritesFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: bad}
            exp_annotations:
              summary: Grants and revocations are not reaching the store.

  - name: fires when deletes keep failing, but not for one failed write
    interval: 1m
    input_series:
      - series: policy_sidecar_requests_total{namespace="bad", listener="service", caller="verified", route="delete", outcome="unavailable"}
        values: 0+1x30
      - series: policy_sidecar_requests_total{namespace="good", listener="service", caller="verified", route="write", outcome="unavailable"}
        values: 0 1+0x30
    alert_rule_test:
      - {alertname: PolicySidecarWritesFailing, eval_time: 9m, exp_alerts: []}
      - alertname: PolicySidecarWritesFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: bad}
            exp_annotations:
              summary: Grants and revocations are not reaching the store.

  - name: fires when over 1% of searches cannot be filtered, but not for refused callers
    interval: 1m
    input_series:
      - series: policy_sidecar_requests_total{namespace="bad", listener="service", caller="verified", route="translate", outcome="unavailable"}
        values: 0+6x30
      - series: policy_sidecar_requests_total{namespace="bad", listener="service", caller="verified", route="translate", outcome="upstream_error"}
        values: 0+5x30
      - series: policy_sidecar_requests_total{namespace="bad", listener="service", caller="verified", route="translate", outcome="ok"}
        values: 0+989x30
      - series: policy_sidecar_requests_total{namespace="good", listener="service", caller="verified", route="translate", outcome="unavailable"}
        values: 0+9x30
      - series: policy_sidecar_requests_total{namespace="good", listener="service", caller="verified", route="translate", outcome="forbidden"}
        values: 0+991x30
    alert_rule_test:
      - {alertname: PolicySidecarSearchFailing, eval_time: 4m, exp_alerts: []}
      - alertname: PolicySidecarSearchFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: bad}
            exp_annotations:
              summary: Searches fail because their queries cannot be filtered.

  - name: nothing that unauthenticated callers do on the service listener fires an alert about lookups, writes or searches
    interval: 1m
    input_series:
      - series: policy_sidecar_requests_total{namespace="good", listener="service", caller="unverified", route="self_read", outcome="unavailable"}
        values: 0+1000x30
      - series: policy_sidecar_requests_total{namespace="good", listener="service", caller="unverified", route="self_read", outcome="unauthenticated"}
        values: 0+1000x30
      - series: policy_sidecar_requests_total{namespace="good", listener="service", caller="unverified", route="write", outcome="unavailable"}
        values: 0+1000x30
      - series: policy_sidecar_requests_total{namespace="good", listener="service", caller="unverified", route="delete", outcome="unavailable"}
        values: 0+1000x30
      - series: policy_sidecar_requests_total{namespace="good", listener="service", caller="unverified", route="translate", outcome="unavailable"}
        values: 0+1000x30
      - series: policy_sidecar_requests_total{namespace="good", listener="service", caller="unverified", route="proxy", outcome="upstream_error"}
        values: 0+1000x30
      - series: policy_sidecar_request_duration_seconds_bucket{namespace="good", listener="service", caller="unverified", route="self_read", le="1.0"}
        values: 0+0x30
      - series: policy_sidecar_request_duration_seconds_bucket{namespace="good", listener="service", caller="unverified", route="self_read", le="+Inf"}
        values: 0+1000x30
    alert_rule_test:
      - {alertname: PolicySidecarLookupsFailing, eval_time: 20m, exp_alerts: []}
      - {alertname: PolicySidecarWritesFailing, eval_time: 20m, exp_alerts: []}
      - {alertname: PolicySidecarSearchFailing, eval_time: 20m, exp_alerts: []}
      - {alertname: PolicySidecarTokensRefused, eval_time: 20m, exp_alerts: []}
      - {alertname: PolicySidecarLookupsSlow, eval_time: 20m, exp_alerts: []}
      - {alertname: PolicySidecarProxyFailing, eval_time: 20m, exp_alerts: []}

  - name: unauthenticated callers cannot hide real failures, and a pod may lack the newer labels
    interval: 1m
    input_series:
      - series: policy_sidecar_requests_total{namespace="bad", route="self_read", outcome="unavailable"}
        values: 0+1x30
      - series: policy_sidecar_requests_total{namespace="bad", route="translate", outcome="unavailable"}
        values: 0+1x30
      - series: policy_sidecar_requests_total{namespace="bad", listener="service", caller="unverified", route="self_read", outcome="unauthenticated"}
        values: 0+1000x30
      - series: policy_sidecar_requests_total{namespace="bad", listener="service", caller="unverified", route="translate", outcome="unauthenticated"}
        values: 0+1000x30
    alert_rule_test:
      - alertname: PolicySidecarLookupsFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: bad}
            exp_annotations:
              summary: Users are denied because their attributes cannot be looked up.
      - alertname: PolicySidecarSearchFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: bad}
            exp_annotations:
              summary: Searches fail because their queries cannot be filtered.

  - name: fires when over a quarter of lookups are refused
    interval: 1m
    input_series:
      - series: policy_sidecar_requests_total{namespace="bad", listener="local", route="self_read", outcome="unauthenticated"}
        values: 0+260x30
      - series: policy_sidecar_requests_total{namespace="bad", listener="local", route="self_read", outcome="ok"}
        values: 0+740x30
      - series: policy_sidecar_requests_total{namespace="good", listener="local", route="self_read", outcome="unauthenticated"}
        values: 0+240x30
      - series: policy_sidecar_requests_total{namespace="good", listener="local", route="self_read", outcome="ok"}
        values: 0+760x30
    alert_rule_test:
      - {alertname: PolicySidecarTokensRefused, eval_time: 9m, exp_alerts: []}
      - alertname: PolicySidecarTokensRefused
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: bad}
            exp_annotations:
              summary: Over a quarter of OPA's lookups are refused.

  - name: fires when over half of lookups find no record
    interval: 1m
    input_series:
      - series: policy_sidecar_requests_total{namespace="bad", listener="local", route="self_read", outcome="no_record"}
        values: 0+510x30
      - series: policy_sidecar_requests_total{namespace="bad", listener="local", route="self_read", outcome="ok"}
        values: 0+490x30
      - series: policy_sidecar_requests_total{namespace="good", listener="local", route="self_read", outcome="no_record"}
        values: 0+490x30
      - series: policy_sidecar_requests_total{namespace="good", listener="local", route="self_read", outcome="ok"}
        values: 0+510x30
    alert_rule_test:
      - {alertname: PolicySidecarRecordsMissing, eval_time: 14m, exp_alerts: []}
      - alertname: PolicySidecarRecordsMissing
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: bad}
            exp_annotations:
              summary: Most lookups are for users who have no record.

  - name: fires when 2% of lookups are slow, but not for 0.5%
    interval: 1m
    input_series:
      - series: policy_sidecar_request_duration_seconds_bucket{namespace="bad", listener="local", route="self_read", le="0.25"}
        values: 0+980x30
      - series: policy_sidecar_request_duration_seconds_bucket{namespace="bad", listener="local", route="self_read", le="1.0"}
        values: 0+1000x30
      - series: policy_sidecar_request_duration_seconds_bucket{namespace="bad", listener="local", route="self_read", le="+Inf"}
        values: 0+1000x30
      - series: policy_sidecar_request_duration_seconds_bucket{namespace="good", listener="local", route="self_read", le="0.25"}
        values: 0+995x30
      - series: policy_sidecar_request_duration_seconds_bucket{namespace="good", listener="local", route="self_read", le="1.0"}
        values: 0+1000x30
      - series: policy_sidecar_request_duration_seconds_bucket{namespace="good", listener="local", route="self_read", le="+Inf"}
        values: 0+1000x30
    alert_rule_test:
      - {alertname: PolicySidecarLookupsSlow, eval_time: 9m, exp_alerts: []}
      - alertname: PolicySidecarLookupsSlow
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: bad}
            exp_annotations:
              summary: One lookup in a hundred takes over 250 ms.

  - name: fires when over 5% of proxied calls fail
    interval: 1m
    input_series:
      - series: policy_sidecar_requests_total{namespace="bad", route="proxy", outcome="upstream_error"}
        values: 0+55x30
      - series: policy_sidecar_requests_total{namespace="bad", route="proxy", outcome="ok"}
        values: 0+945x30
      - series: policy_sidecar_requests_total{namespace="good", route="proxy", outcome="upstream_error"}
        values: 0+45x30
      - series: policy_sidecar_requests_total{namespace="good", route="proxy", outcome="ok"}
        values: 0+955x30
    alert_rule_test:
      - {alertname: PolicySidecarProxyFailing, eval_time: 4m, exp_alerts: []}
      - alertname: PolicySidecarProxyFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: bad}
            exp_annotations:
              summary: Calls through the sidecar to the Policy Service fail.

  - name: fires when one pod of two has lost the store
    interval: 1m
    input_series:
      - series: policy_sidecar_dependency_up{namespace="bad", pod="a", dependency="store"}
        values: 0+0x30
      - series: policy_sidecar_dependency_up{namespace="bad", pod="b", dependency="store"}
        values: 1+0x30
      - series: policy_sidecar_dependency_up{namespace="bad", pod="a", dependency="issuer"}
        values: 1+0x30
    alert_rule_test:
      - {alertname: PolicySidecarDependencyDown, eval_time: 4m, exp_alerts: []}
      - alertname: PolicySidecarDependencyDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: bad, dependency: store}
            exp_annotations:
              summary: A sidecar cannot use its store.

  - name: fires when tracking stops, but not where there never was any
    interval: 1m
    input_series:
      - series: policy_sidecar_cache_mode{namespace="bad", mode="tracking"}
        values: 1 0+0x30
      - series: policy_sidecar_cache_mode{namespace="good", mode="tracking"}
        values: 0+0x30
    alert_rule_test:
      - {alertname: PolicySidecarTrackingLost, eval_time: 14m, exp_alerts: []}
      - alertname: PolicySidecarTrackingLost
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: bad}
            exp_annotations:
              summary: A sidecar has lost Redis tracking, and reads the store far more often.

  - name: fires once when Redis loses its keys, but not when a sidecar restarts
    interval: 1m
    input_series:
      - series: policy_sidecar_store_data_losses_total{namespace="bad", pod="opa-1"}
        values: 0+0x4 1+0x40
      - series: policy_sidecar_store_data_losses_total{namespace="bad", pod="opa-2"}
        values: 0+0x4 1+0x40
      - series: policy_sidecar_store_data_losses_total{namespace="good", pod="opa-1"}
        values: 1+0x4 0+0x40
    alert_rule_test:
      - {alertname: PolicySidecarStoreLostData, eval_time: 4m, exp_alerts: []}
      - alertname: PolicySidecarStoreLostData
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: bad}
            exp_annotations:
              summary: Redis has lost its keys, and users are denied until their records are written again.
      - {alertname: PolicySidecarStoreLostData, eval_time: 40m, exp_alerts: []}

  - name: fires once when Redis evicts a key, but not when a sidecar restarts
    interval: 1m
    input_series:
      - series: policy_sidecar_store_evicted_keys_total{namespace="bad", pod="opa-1"}
        values: 0+0x4 1+0x40
      - series: policy_sidecar_store_evicted_keys_total{namespace="bad", pod="opa-2"}
        values: 0+0x4 1+0x40
      - series: policy_sidecar_store_evicted_keys_total{namespace="good", pod="opa-1"}
        values: 1+0x4 0+0x40
    alert_rule_test:
      - {alertname: PolicySidecarStoreEvicting, eval_time: 4m, exp_alerts: []}
      - alertname: PolicySidecarStoreEvicting
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: bad}
            exp_annotations:
              summary: Redis is evicting keys, so users may have lost their records.
      - {alertname: PolicySidecarStoreEvicting, eval_time: 40m, exp_alerts: []}

  - name: fires when shedding goes on, but not for one burst
    interval: 1m
    input_series:
      - series: policy_sidecar_connections_shed_total{namespace="bad", listener="service"}
        values: 0+1x30
      - series: policy_sidecar_connections_shed_total{namespace="good", listener="service"}
        values: 0 900+0x30
    alert_rule_test:
      - {alertname: PolicySidecarSheddingConnections, eval_time: 9m, exp_alerts: []}
      - alertname: PolicySidecarSheddingConnections
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: bad, listener: service}
            exp_annotations:
              summary: The service listener is at its limit of connections.

  - name: fires when log lines have been dropped
    interval: 1m
    input_series:
      - series: policy_sidecar_log_lines_dropped_total{namespace="bad", pod="opa-1"}
        values: 0 0 1+0x60
      - series: policy_sidecar_log_lines_dropped_total{namespace="good", pod="opa-1"}
        values: 0+0x60
    alert_rule_test:
      - alertname: PolicySidecarLogLinesDropped
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: bad, pod: opa-1}
            exp_annotations:
              summary: The log of the sidecar in opa-1 is not being read.
      - {alertname: PolicySidecarLogLinesDropped, eval_time: 40m, exp_alerts: []}

  - name: fires when a sidecar cannot be scraped
    interval: 1m
    input_series:
      - series: up{job="policy-sidecar", namespace="bad", pod="opa-1"}
        values: 0+0x30
      - series: up{job="policy-sidecar", namespace="good", pod="opa-1"}
        values: 1+0x30
      - series: up{job="other", namespace="good"}
        values: 0+0x30
    alert_rule_test:
      - {alertname: PolicySidecarDown, eval_time: 4m, exp_alerts: []}
      - alertname: PolicySidecarDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: bad, pod: opa-1, job: policy-sidecar}
            exp_annotations:
              summary: The sidecar in opa-1 does not answer Prometheus.

  - name: fires when the last sidecar is gone
    interval: 1m
    input_series:
      - series: up{job="policy-sidecar"}
        values: 1 stale
      - series: up{job="other"}
        values: 1+0x30
    alert_rule_test:
      - {alertname: PolicySidecarAbsent, eval_time: 14m, exp_alerts: []}
      - alertname: PolicySidecarAbsent
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, job: policy-sidecar}
            exp_annotations:
              summary: Prometheus knows of no sidecar, so no other alert can fire.

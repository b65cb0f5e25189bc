# docs/alerts.md says what to do about each.
# Anyone can call the service listener, so lookups and proxied calls count only from OPA, and writes and
# searches only with a valid token. The selectors are negative so that
# they also match pods without these labels.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: policy-sidecar
spec:
  groups:
    - name: policy-sidecar
      rules:
        - alert: PolicySidecarLookupsFailing
          expr: |
            sum by (namespace) (rate(policy_sidecar_requests_total{listener!="service", route="self_read", outcome="unavailable"}[5m]))
              / sum by (namespace) (rate(policy_sidecar_requests_total{listener!="service", route="self_read"}[5m]))
              > 0.01
          for: 2m
          labels:
            severity: critical
          annotations:
            summary: Users are denied because their attributes cannot be looked up.
        - alert: PolicySidecarWritesFailing
          expr: |
            sum by (namespace) (rate(policy_sidecar_requests_total{caller!="unverified", route!~".*read|.*list|translate|proxy|other", outcome="unavailable"}[5m])) > 0
          for: 10m
          labels:
            severity: critical
          annotations:
            summary: Grants and revocations are not reaching the store.
        - alert: PolicySidecarSearchFailing
          expr: |
            sum by (namespace) (rate(policy_sidecar_requests_total{caller!="unverified", route="translate", outcome=~"unavailable|upstream_error"}[5m]))
              / sum by (namespace) (rate(policy_sidecar_requests_total{caller!="unverified", route="translate"}[5m]))
              > 0.01
          for: 5m
          labels:
            severity: critical
          annotations:
            summary: Searches fail because their queries cannot be filtered.
        - alert: PolicySidecarStoreLostData
          expr: |
            max by (namespace) (increase(policy_sidecar_store_data_losses_total[30m])) > 0
          labels:
            severity: critical
          annotations:
            summary: Redis has lost its keys, and users are denied until their records are written again.
        - alert: PolicySidecarStoreEvicting
          expr: |
            max by (namespace) (increase(policy_sidecar_store_evicted_keys_total[30m])) > 0
          labels:
            severity: warning
          annotations:
            summary: Redis is evicting keys, so users may have lost their records.
        - alert: PolicySidecarTokensRefused
          expr: |
            sum by (namespace) (rate(policy_sidecar_requests_total{listener!="service", route="self_read", outcome=~"invalid|unauthenticated|forbidden"}[5m]))
              / sum by (namespace) (rate(policy_sidecar_requests_total{listener!="service", route="self_read"}[5m]))
              > 0.25
          for: 10m
          labels:
            severity: warning
          annotations:
            summary: Over a quarter of OPA's lookups are refused.
        - alert: PolicySidecarRecordsMissing
          expr: |
            sum by (namespace) (rate(policy_sidecar_requests_total{listener!="service", route="self_read", outcome="no_record"}[5m]))
              / sum by (namespace) (rate(policy_sidecar_requests_total{listener!="service", route="self_read"}[5m]))
              > 0.5
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: Most lookups are for users who have no record.
        - alert: PolicySidecarLookupsSlow
          expr: |
            histogram_quantile(0.99, sum by (namespace, le) (
              rate(policy_sidecar_request_duration_seconds_bucket{listener!="service", route="self_read"}[5m])
            )) > 0.25
          for: 10m
          labels:
            severity: warning
          annotations:
            summary: One lookup in a hundred takes over 250 ms.
        - alert: PolicySidecarProxyFailing
          expr: |
            sum by (namespace) (rate(policy_sidecar_requests_total{listener!="service", route="proxy", outcome="upstream_error"}[5m]))
              / sum by (namespace) (rate(policy_sidecar_requests_total{listener!="service", route="proxy"}[5m]))
              > 0.05
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: Calls through the sidecar to the Policy Service fail.
        - alert: PolicySidecarDependencyDown
          expr: |
            min by (namespace, dependency) (policy_sidecar_dependency_up) == 0
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: A sidecar cannot use its {{ $labels.dependency }}.
        - alert: PolicySidecarTrackingLost
          expr: |
            count by (namespace) (
              policy_sidecar_cache_mode{mode="tracking"} == 0
                and max_over_time(policy_sidecar_cache_mode{mode="tracking"}[1d]) == 1
            )
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: A sidecar has lost Redis tracking, and reads the store far more often.
        - alert: PolicySidecarSheddingConnections
          expr: |
            sum by (namespace, listener) (rate(policy_sidecar_connections_shed_total[5m])) > 0
          for: 10m
          labels:
            severity: warning
          annotations:
            summary: The {{ $labels.listener }} listener is at its limit of connections.
        - alert: PolicySidecarLogLinesDropped
          expr: |
            sum by (namespace, pod) (increase(policy_sidecar_log_lines_dropped_total[30m])) > 0
          labels:
            severity: warning
          annotations:
            summary: The log of the sidecar in {{ $labels.pod }} is not being read.
        - alert: PolicySidecarDown
          expr: |
            up{job="policy-sidecar"} == 0
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: The sidecar in {{ $labels.pod }} does not answer Prometheus.
        - alert: PolicySidecarAbsent
          expr: |
            absent(up{job="policy-sidecar"})
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: Prometheus knows of no sidecar, so no other alert can fire.

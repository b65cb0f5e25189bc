apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: policy-sidecar
spec:
  selector:
    matchLabels:
      policy-sidecar/inject: "true"
  podMetricsEndpoints:
    - port: sidecar-ops
      path: /metrics
      interval: 30s
      relabelings:
        # The alerts find the sidecars by this job name.
        - action: replace
          targetLabel: job
          replacement: policy-sidecar

apiVersion: v1
kind: Namespace
metadata:
  name: policy-sidecar-system
  labels:
    pod-security.kubernetes.io/enforce: restricted

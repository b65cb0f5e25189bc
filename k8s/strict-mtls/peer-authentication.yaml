# Istio applies only a pod's oldest PeerAuthentication. If OPA has one, add the port to that instead.
apiVersion: security.istio.io/v1beta1
kind: PeerAuthentication
metadata:
  name: policy-sidecar
spec:
  selector:
    matchLabels:
      policy-sidecar/inject: "true"
  # Every other port keeps the namespace's mode.
  mtls:
    mode: UNSET
  portLevelMtls:
    "8192":
      mode: PERMISSIVE
---
# Istio may ignore the mode of a port that no Service names.
apiVersion: v1
kind: Service
metadata:
  name: policy-sidecar-ops
spec:
  clusterIP: None
  selector:
    policy-sidecar/inject: "true"
  ports:
    - name: ops
      port: 8192
      targetPort: 8192
      appProtocol: http

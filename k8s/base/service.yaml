# Admin apps and Search reach the sidecars through this Service. Any sidecar can serve a request,
# since they share one store.
apiVersion: v1
kind: Service
metadata:
  name: policy-sidecar
spec:
  selector:
    policy-sidecar/inject: "true"
  ports:
    - name: api
      port: 8191
      # Services resolve a native sidecar's named ports only from Kubernetes 1.32, so this is a number.
      targetPort: 8191
      appProtocol: http

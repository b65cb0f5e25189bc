apiVersion: v1
kind: Service
metadata:
  name: policy-sidecar-webhook
spec:
  selector:
    app.kubernetes.io/name: policy-sidecar-webhook
  ports:
    - name: https
      port: 443
      targetPort: https

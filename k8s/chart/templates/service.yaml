apiVersion: v1
kind: Service
metadata:
  {{- include "policy-sidecar.metadata" (dict "root" $ "name" "policy-sidecar") | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  selector:
    policy-sidecar/inject: "true"
  ports:
    - name: api
      port: 8191
      # Services resolve a native sidecar's named ports only from Kubernetes 1.32, so this is a number.
      targetPort: 8191
      appProtocol: {{ if (.Values.settings).SIDECAR_TLS_CERT }}https{{ else }}http{{ end }}

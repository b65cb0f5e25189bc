{{- if .Values.routes.gatewayApi.enabled }}
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  {{- include "policy-sidecar.metadata" (dict "root" $ "name" "policy-sidecar") | nindent 2 }}
spec:
  parentRefs: {{ .Values.routes.gatewayApi.parentRefs | default nil | required "routes.gatewayApi.parentRefs must list at least one" | toJson }}
  {{- with .Values.routes.hosts }}
  hostnames: {{ toJson . }}
  {{- end }}
  rules:
    - matches:
        - path:
            type: PathPrefix
            value: /api/policy/v1/user
        - path:
            type: PathPrefix
            value: /api/policy/v1/users
      backendRefs:
        - name: policy-sidecar
          port: 8191
{{- end }}

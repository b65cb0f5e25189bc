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
      filters:
        # A write sent again could land after a later one. Istio retries by default, and an HTTPRoute
        # has no standard field to stop that, but any gateway built on Envoy obeys this header.
        - type: RequestHeaderModifier
          requestHeaderModifier:
            set:
              - name: x-envoy-max-retries
                value: "0"
      backendRefs:
        - name: policy-sidecar
          port: 8191
{{- end }}

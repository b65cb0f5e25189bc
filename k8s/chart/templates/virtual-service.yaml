{{- if .Values.routes.istio.enabled }}
apiVersion: networking.istio.io/v1beta1
kind: VirtualService
metadata:
  {{- include "policy-sidecar.metadata" (dict "root" $ "name" .Values.routes.istio.name) | nindent 2 }}
spec:
  gateways: {{ .Values.routes.istio.gateways | default nil | required "routes.istio.gateways must list at least one" | toJson }}
  hosts: {{ .Values.routes.hosts | default nil | required "routes.hosts must list at least one" | toJson }}
  http:
    - name: user-details
      match:
        - uri:
            exact: /api/policy/v1/user
        - uri:
            prefix: /api/policy/v1/user/
        - uri:
            exact: /api/policy/v1/users
        - uri:
            prefix: /api/policy/v1/users/
      retries:
        # A write sent again could land after a later one.
        attempts: 0
      route:
        - destination:
            host: policy-sidecar
            port:
              number: 8191
    - name: policy
      match:
        - uri:
            prefix: /api/policy/v1
      route:
        - destination:
            host: {{ .Values.routes.istio.policyService.host | quote }}
            port:
              number: {{ .Values.routes.istio.policyService.port }}
{{- end }}

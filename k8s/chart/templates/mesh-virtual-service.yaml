{{- $istio := .Values.routes.istio }}
{{- if kindIs "bool" $istio.mesh | ternary $istio.mesh $istio.enabled }}
apiVersion: networking.istio.io/v1beta1
kind: VirtualService
metadata:
  {{- include "policy-sidecar.metadata" (dict "root" $ "name" "policy-sidecar-mesh") | nindent 2 }}
spec:
  hosts:
    - policy-sidecar
  http:
    # Search's call changes nothing, so it keeps the mesh's retries.
    - name: translate
      match:
        - uri:
            exact: /api/policy/v1/translate
      route:
        - destination:
            host: policy-sidecar
            port:
              number: 8191
    - name: no-retries
      retries:
        # A write sent again could land after a later one, or get 412 for a change that it made itself.
        attempts: 0
      route:
        - destination:
            host: policy-sidecar
            port:
              number: 8191
{{- end }}

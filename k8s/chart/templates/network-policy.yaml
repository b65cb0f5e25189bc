{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "policy-sidecar.metadata" (dict "root" $ "name" "policy-sidecar") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      policy-sidecar/inject: "true"
  policyTypes: [Ingress]
  ingress:
    # OSDU's services in this namespace may call OPA. Port 15008 is Istio's ambient tunnel.
    - from:
        - podSelector: {}
      ports:
        - port: {{ .Values.networkPolicy.opaPort }}
        - port: 15008
    # The gateway, and admin apps in this namespace, may call the user routes.
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: {{ .Values.networkPolicy.gatewayNamespace | quote }}
        - podSelector:
            matchLabels:
              policy-sidecar/admin-app: "true"
      ports:
        - port: 8191
        - port: 15008
    # Search may call /translate. The labels are from OSDU's charts: Google and core-plus, Azure, then IBM.
    - from:
        - podSelector:
            matchExpressions:
              - key: app
                operator: In
                values: [search, search-service]
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: ibm-search-deploy
      ports:
        - port: 8191
        - port: 15008
    # Monitoring may read the sidecar's metrics and status, which need no token, and those of Istio's proxy.
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: {{ .Values.networkPolicy.monitoringNamespace | quote }}
      ports:
        - port: 8192
        - port: 15008
        - port: 15020
        - port: 15090
    {{- include "policy-sidecar.ambientProbes" . | nindent 4 }}
    {{- range .Values.networkPolicy.extraIngress }}
    - {{ toJson . }}
    {{- end }}
{{- end }}

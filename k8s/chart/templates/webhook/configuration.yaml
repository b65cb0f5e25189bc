{{- if .Values.webhook.enabled }}
{{- $certificate := .Values.webhook.certificate }}
{{- $host := printf "policy-sidecar-webhook.%s.svc" .Release.Namespace }}
{{- $ca := "" }}
{{- if and $certificate.certManager $certificate.existingSecret }}
{{- fail "set either webhook.certificate.certManager or webhook.certificate.existingSecret" }}
{{- else if $certificate.existingSecret }}
{{- $ca = required "webhook.certificate.existingSecret needs webhook.certificate.ca" $certificate.ca | b64enc }}
{{- else if not $certificate.certManager }}
{{- $files := dig "data" dict (lookup "v1" "Secret" .Release.Namespace "policy-sidecar-webhook") }}
{{- if not (hasKey $files "ca.crt") }}
{{- $authority := genCA "policy-sidecar-ca" 3650 }}
{{- $issued := genSignedCert $host nil (list $host) 3650 $authority }}
{{- $files = dict "ca.crt" (b64enc $authority.Cert) "tls.crt" (b64enc $issued.Cert) "tls.key" (b64enc $issued.Key) }}
{{- end }}
{{- $ca = get $files "ca.crt" }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "policy-sidecar.metadata" (dict "root" $ "name" "policy-sidecar-webhook") | nindent 2 }}
type: kubernetes.io/tls
data: {{ toJson $files }}
---
{{- end }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  {{- include "policy-sidecar.metadata" (dict "root" $ "name" (printf "policy-sidecar-%s" .Release.Namespace) "clusterWide" true) | nindent 2 }}
  annotations:
    # AKS would rewrite the selector below, and Helm 4's next upgrade would conflict with it.
    admissions.enforcer/disabled: "true"
  {{- if $certificate.certManager }}
    cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/policy-sidecar-webhook
  {{- end }}
webhooks:
  - name: {{ $host }}
    admissionReviewVersions: [v1]
    clientConfig:
      service:
        name: policy-sidecar-webhook
        namespace: {{ .Release.Namespace | quote }}
        path: /inject
      {{- with $ca }}
      caBundle: {{ . }}
      {{- end }}
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        operations: [CREATE]
        resources: [pods]
        scope: Namespaced
    objectSelector:
      matchLabels:
        policy-sidecar/inject: "true"
    # The webhook's own pods lack the label, so they can start while it is down.
    namespaceSelector:
      matchLabels:
        kubernetes.io/metadata.name: {{ .Release.Namespace | quote }}
    # An OPA that started without the sidecar would decide from the wrong store.
    failurePolicy: Fail
    reinvocationPolicy: IfNeeded
    sideEffects: None
    timeoutSeconds: 5
{{- end }}

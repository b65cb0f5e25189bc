{{/* Names are fixed, since injected pods and Search find the objects by them. */}}
{{- define "policy-sidecar.metadata" -}}
name: {{ .name | quote }}
{{- if not .clusterWide }}
namespace: {{ .root.Release.Namespace | quote }}
{{- end }}
{{- $own := dict "app.kubernetes.io/instance" .root.Release.Name "app.kubernetes.io/managed-by" .root.Release.Service "app.kubernetes.io/part-of" "policy-sidecar" }}
labels:
  {{- range $name, $value := mergeOverwrite $own (.labels | default dict) }}
  {{ $name | quote }}: {{ $value | toString | quote }}
  {{- end }}
{{- end }}

{{- define "policy-sidecar.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "policy-sidecar.secret" -}}
{{ .Values.existingSecret | default "policy-sidecar" }}
{{- end }}

{{/* Formats a value for an environment variable. Helm's default formatting would round a large number. */}}
{{- define "policy-sidecar.text" -}}
{{- if kindIs "slice" . }}
{{- range $index, $item := . }}{{ if $index }},{{ end }}{{ include "policy-sidecar.text" $item }}{{ end }}
{{- else if kindIs "string" . }}{{ . }}
{{- else if not (kindIs "invalid" .) }}{{ toJson . }}
{{- end }}
{{- end }}

{{/* The default annotations of injected pods, as JSON: the Secrets named in the values, and webhook.podDefaults. */}}
{{- define "policy-sidecar.podDefaults" -}}
{{- $defaults := dict }}
{{- with .Values.existingSecret }}{{ $_ := set $defaults "secret" . }}{{ end }}
{{- $names := list }}
{{- range .Values.imagePullSecrets }}{{ $names = append $names .name }}{{ end }}
{{- with $names }}{{ $_ := set $defaults "image-pull-secrets" (join "," .) }}{{ end }}
{{- range $name, $value := .Values.webhook.podDefaults }}
{{- $_ := set $defaults $name (include "policy-sidecar.text" $value) }}
{{- end }}
{{- toJson $defaults }}
{{- end }}

{{- define "policy-sidecar.placement" -}}
automountServiceAccountToken: false
{{- with .root.Values.imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- with .part.nodeSelector }}
nodeSelector: {{ toJson . }}
{{- end }}
{{- with .part.tolerations }}
tolerations: {{ toJson . }}
{{- end }}
{{- end }}

{{- define "policy-sidecar.restricted" -}}
allowPrivilegeEscalation: false
capabilities:
  drop: [ALL]
readOnlyRootFilesystem: true
runAsNonRoot: true
seccompProfile:
  type: RuntimeDefault
{{- end }}

{{/* In Istio's ambient mode, the kubelet's probes come from these addresses. */}}
{{- define "policy-sidecar.ambientProbes" -}}
- from:
    - ipBlock:
        cidr: 169.254.7.127/32
    - ipBlock:
        cidr: fd16:9254:7127:1337:ffff:ffff:ffff:ffff/128
{{- end }}

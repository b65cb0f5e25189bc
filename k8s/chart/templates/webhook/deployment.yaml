{{- if .Values.webhook.enabled }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "policy-sidecar.metadata" (dict "root" $ "name" "policy-sidecar-webhook") | nindent 2 }}
spec:
  # While no replica is available, no OPA pod can be created.
  replicas: {{ .Values.webhook.replicas }}
  selector:
    matchLabels:
      app.kubernetes.io/name: policy-sidecar-webhook
  template:
    metadata:
      labels:
        app.kubernetes.io/name: policy-sidecar-webhook
        # The API server is outside any mesh, so strict mTLS would refuse it.
        sidecar.istio.io/inject: "false"
        istio.io/dataplane-mode: none
      annotations:
        injected-image: {{ include "policy-sidecar.image" . | quote }}
    spec:
      {{- include "policy-sidecar.placement" (dict "root" $ "part" .Values.webhook) | nindent 6 }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: policy-sidecar-webhook
      containers:
        - name: webhook
          image: {{ include "policy-sidecar.image" . | quote }}
          args:
            - webhook
            - --image=$(INJECTED_IMAGE)
            # Besides 443, a private GKE control plane reaches only this port.
            - --addr=[$(POD_IP)]:10250
            {{- range $name, $value := include "policy-sidecar.podDefaults" . | fromJson }}
            - {{ printf "--annotate=%s=%s" $name $value | replace "$" "$$" | toJson }}
            {{- end }}
          env:
            - name: INJECTED_IMAGE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.annotations['injected-image']
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
            - name: SIDECAR_TLS_CERT
              value: /etc/policy-sidecar/tls/tls.crt
            - name: SIDECAR_TLS_KEY
              value: /etc/policy-sidecar/tls/tls.key
          ports:
            - name: https
              containerPort: 10250
          readinessProbe:
            httpGet:
              scheme: HTTPS
              path: /readyz
              port: 10250
          livenessProbe:
            httpGet:
              scheme: HTTPS
              path: /livez
              port: 10250
          lifecycle:
            # The API server keeps calling for a moment after the pod is told to stop.
            preStop:
              sleep:
                seconds: 5
          resources: {{ toJson .Values.webhook.resources }}
          securityContext:
            {{- include "policy-sidecar.restricted" . | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - name: tls
              mountPath: /etc/policy-sidecar/tls
              readOnly: true
      volumes:
        - name: tls
          secret:
            secretName: {{ .Values.webhook.certificate.existingSecret | default "policy-sidecar-webhook" | quote }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "policy-sidecar.metadata" (dict "root" $ "name" "policy-sidecar-webhook") | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: policy-sidecar-webhook
---
apiVersion: v1
kind: Service
metadata:
  {{- include "policy-sidecar.metadata" (dict "root" $ "name" "policy-sidecar-webhook") | nindent 2 }}
spec:
  selector:
    app.kubernetes.io/name: policy-sidecar-webhook
  ports:
    - name: https
      port: 443
      targetPort: https
{{- end }}

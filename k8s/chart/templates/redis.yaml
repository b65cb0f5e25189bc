{{- if .Values.redis.enabled }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "policy-sidecar.metadata" (dict "root" $ "name" "policy-sidecar-redis") | nindent 2 }}
spec:
  replicas: 1
  strategy:
    # During a rolling update, two servers would each receive only some of the writes.
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: policy-sidecar-redis
  template:
    metadata:
      labels:
        app.kubernetes.io/name: policy-sidecar-redis
    spec:
      {{- include "policy-sidecar.placement" (dict "root" $ "part" .Values.redis) | nindent 6 }}
      containers:
        - name: redis
          image: {{ .Values.redis.image | quote }}
          command: [redis-server]
          args:
            - --requirepass
            - $(REDIS_PASSWORD)
            - --save
            - ""
            - --maxmemory
            - {{ .Values.redis.maxMemory | quote }}
            # A full store must refuse writes, not evict records.
            - --maxmemory-policy
            - noeviction
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef:
                  name: {{ include "policy-sidecar.secret" . | quote }}
                  key: REDIS_PASSWORD
          ports:
            - name: redis
              containerPort: 6379
          readinessProbe:
            tcpSocket:
              port: redis
          resources: {{ toJson .Values.redis.resources }}
          securityContext:
            {{- include "policy-sidecar.restricted" . | nindent 12 }}
            {{- with .Values.redis.runAsUser }}
            runAsUser: {{ int64 . }}
            {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "policy-sidecar.metadata" (dict "root" $ "name" "policy-sidecar-redis") | nindent 2 }}
spec:
  selector:
    app.kubernetes.io/name: policy-sidecar-redis
  ports:
    - name: redis
      port: 6379
      appProtocol: tcp
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "policy-sidecar.metadata" (dict "root" $ "name" "policy-sidecar-redis") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: policy-sidecar-redis
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              policy-sidecar/inject: "true"
      ports:
        - port: 6379
        # Istio's ambient mode tunnels traffic through this port.
        - port: 15008
    {{- include "policy-sidecar.ambientProbes" . | nindent 4 }}
{{- if not .Values.existingSecret }}
{{- $kept := dig "data" "REDIS_PASSWORD" "" (lookup "v1" "Secret" .Release.Namespace "policy-sidecar") }}
{{- $password := $kept | b64dec | default (randAlphaNum 48) }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "policy-sidecar.metadata" (dict "root" $ "name" "policy-sidecar") | nindent 2 }}
data:
  REDIS_PASSWORD: {{ $password | b64enc }}
  SIDECAR_STORE_URL: {{ printf "redis://:%s@policy-sidecar-redis:6379" $password | b64enc }}
{{- end }}
{{- end }}

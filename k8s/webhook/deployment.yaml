apiVersion: apps/v1
kind: Deployment
metadata:
  name: policy-sidecar-webhook
spec:
  # While no replica answers, no OPA pod can be created.
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: policy-sidecar-webhook
  template:
    metadata:
      labels:
        app.kubernetes.io/name: policy-sidecar-webhook
      annotations:
        injected-image: policy-sidecar:0.1.0
    spec:
      automountServiceAccountToken: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: policy-sidecar-webhook
      containers:
        - name: webhook
          image: policy-sidecar:0.1.0
          args:
            - webhook
            - --image=$(INJECTED_IMAGE)
            - --addr=[$(POD_IP)]:8443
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
              containerPort: 8443
          readinessProbe:
            httpGet:
              scheme: HTTPS
              path: /readyz
              port: 8443
          livenessProbe:
            httpGet:
              scheme: HTTPS
              path: /livez
              port: 8443
          lifecycle:
            # The API server keeps calling for a moment after the pod is told to stop.
            preStop:
              sleep:
                seconds: 5
          resources:
            requests:
              cpu: 10m
              memory: 32Mi
            limits:
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            seccompProfile:
              type: RuntimeDefault
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - name: tls
              mountPath: /etc/policy-sidecar/tls
              readOnly: true
      volumes:
        - name: tls
          secret:
            secretName: policy-sidecar-webhook
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: policy-sidecar-webhook
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: policy-sidecar-webhook

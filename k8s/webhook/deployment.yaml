apiVersion: apps/v1
kind: Deployment
metadata:
  name: policy-sidecar-webhook
spec:
  # While no replica is available, no OPA pod can be created.
  replicas: 2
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
        injected-image: policy-sidecar:0.2.0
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
          image: policy-sidecar:0.2.0
          args:
            - webhook
            - --image=$(INJECTED_IMAGE)
            # Besides 443, a private GKE control plane reaches only this port.
            - --addr=[$(POD_IP)]:10250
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

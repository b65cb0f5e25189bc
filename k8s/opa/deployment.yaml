apiVersion: apps/v1
kind: Deployment
metadata:
  name: opa
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: opa
  template:
    metadata:
      labels:
        app.kubernetes.io/name: opa
        policy-sidecar/inject: "true"
    spec:
      automountServiceAccountToken: false
      containers:
        - name: opa
          image: openpolicyagent/opa:0.70.0-static
          args:
            - run
            - --server
            - --addr=:8181
            - --disable-telemetry
            # Storage and Search keep sending requests for some seconds after SIGTERM.
            - --shutdown-wait-period=5
            # A mounted ConfigMap holds each file a second time, in hidden directories.
            - --ignore=.*
            - /policies
          env:
            - name: ENTITLEMENTS_BASE_URL
              value: http://entitlements
            - name: POLICY_BASE_URL
              value: http://policy
          ports:
            - name: http
              containerPort: 8181
          readinessProbe:
            httpGet:
              path: /health
              port: 8181
          resources:
            requests:
              cpu: 100m
              memory: 128Mi
            limits:
              memory: 512Mi
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            seccompProfile:
              type: RuntimeDefault
          volumeMounts:
            - name: policies
              mountPath: /policies
              readOnly: true
      volumes:
        - name: policies
          configMap:
            name: opa-policies

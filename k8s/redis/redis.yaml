# One Redis, with no disk. After a restart every user is denied until the admin app writes again;
# an old snapshot would instead bring back records that were revoked.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: policy-sidecar-redis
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
      automountServiceAccountToken: false
      containers:
        - name: redis
          image: redis:7.2-alpine
          command: [redis-server]
          args:
            - --requirepass
            - $(REDIS_PASSWORD)
            - --save
            - ""
            - --maxmemory
            - 192mb
            # A full store must refuse writes, not evict records.
            - --maxmemory-policy
            - noeviction
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef:
                  name: policy-sidecar
                  key: REDIS_PASSWORD
          ports:
            - name: redis
              containerPort: 6379
          readinessProbe:
            tcpSocket:
              port: redis
          resources:
            requests:
              cpu: 50m
              memory: 256Mi
            limits:
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            runAsUser: 999
            seccompProfile:
              type: RuntimeDefault
---
apiVersion: v1
kind: Service
metadata:
  name: policy-sidecar-redis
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
  name: policy-sidecar-redis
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
    # In Istio's ambient mode, the kubelet's probes come from these addresses.
    - from:
        - ipBlock:
            cidr: 169.254.7.127/32
        - ipBlock:
            cidr: fd16:9254:7127:1337:ffff:ffff:ffff:ffff/128

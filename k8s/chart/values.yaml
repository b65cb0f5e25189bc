# Install one release, in OPA's namespace. OPA's own chart still makes the pods: docs/deploying.md
# has the steps.

image:
  repository: policy-sidecar
  # The chart's version, unless set. It may end in @sha256:….
  tag: ""

# Such as [{name: mirror}]. For the chart's own pods, and for the pods that are injected.
imagePullSecrets: []

# The ConfigMap policy-sidecar: any of docs/settings.md, and AWS_ and OTEL_ variables. Pods read it
# when they start.
settings:
  CACHE_EXPIRE_TIME: 900
  SIDECAR_LOG_LEVEL: info

# A Secret with further settings, such as a SIDECAR_STORE_URL that holds a password. With the
# chart's Redis it must hold that and REDIS_PASSWORD; if none is named, the chart makes one.
# After a change, inject again with the flags that the chart prints. The chart's Redis restarts empty.
existingSecret: ""

service:
  annotations: {}

# One Redis with no disk. After its restart, users are denied until their records are written again.
redis:
  enabled: false
  image: redis:7.2-alpine
  maxMemory: 192mb
  # null on OpenShift, which chooses its own.
  runAsUser: 999
  resources:
    requests: {cpu: 50m, memory: 256Mi}
    limits: {memory: 256Mi}
  nodeSelector: {}
  tolerations: []

# Injects the labelled pods of this namespace. Without it, use the post-renderer.
webhook:
  enabled: false
  replicas: 2
  # Annotations for the pods that lack them, without the prefix, such as {redirect-opa: "false"}.
  podDefaults: {}
  certificate:
    # With neither this nor existingSecret, the chart makes a certificate, and keeps it on upgrade.
    certManager: false
    # A TLS Secret for policy-sidecar-webhook.NAMESPACE.svc, and the PEM of its CA.
    existingSecret: ""
    ca: ""
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 256Mi}
  nodeSelector: {}
  tolerations: []

# Sends the user routes to the sidecars. While moving in, switch one on only at step 4 of docs/deploying.md.
routes:
  hosts: []
  gatewayApi:
    enabled: false
    # Those of the Policy Service's own route.
    parentRefs: []
  istio:
    # It has all of the Policy Service's paths. Remove that one's own VirtualService afterwards,
    # because Istio keeps no order between two.
    enabled: false
    name: policy-sidecar
    # Such as [istio-system/osdu].
    gateways: []
    policyService: {host: policy, port: 80}

# It covers OPA's whole pod, which loses every caller that is not listed.
networkPolicy:
  enabled: false
  opaPort: 8181
  gatewayNamespace: istio-system
  monitoringNamespace: monitoring
  # Further rules, as in a NetworkPolicy.
  extraIngress: []

monitoring:
  # A PodMonitor and alerts for the Prometheus Operator, and a Grafana dashboard.
  enabled: false
  # Those by which your Prometheus selects them.
  labels: {}
  dashboardLabels: {grafana_dashboard: "1"}
  # Opens the metrics port to a Prometheus outside the mesh, where Istio requires mTLS.
  strictMtls: false

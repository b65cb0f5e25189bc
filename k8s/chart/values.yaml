# Install one release, in OPA's namespace. OPA's own chart still creates the pods. See
# docs/deploying.md for the steps.

image:
  repository: policy-sidecar
  # Defaults to the chart's version. It may end in @sha256:….
  tag: ""

# Used by the chart's own pods and by injected pods. Example: [{name: mirror}].
imagePullSecrets: []

# These become the ConfigMap policy-sidecar, which pods read when they start. Any setting in
# docs/settings.md is allowed, and so are AWS_ and OTEL_ variables.
settings:
  CACHE_EXPIRE_TIME: 900
  SIDECAR_LOG_LEVEL: info

# The name of a Secret with further settings, such as a SIDECAR_STORE_URL that holds a password.
# With redis.enabled, it must hold SIDECAR_STORE_URL and REDIS_PASSWORD, or be left empty for the
# chart to create one. Changing this value restarts the chart's Redis, which loses its data, and
# you must inject again with the flags that the chart prints.
existingSecret: ""

service:
  annotations: {}

# Runs one Redis with no disk. After it restarts, users are denied until their records are written again.
redis:
  enabled: false
  image: redis:7.2-alpine
  maxMemory: 192mb
  # Set this to null on OpenShift, which assigns the user id itself.
  runAsUser: 999
  resources:
    requests: {cpu: 50m, memory: 256Mi}
    limits: {memory: 256Mi}
  nodeSelector: {}
  tolerations: []

# Injects the sidecar into this namespace's labelled pods. Without it, use the Helm post-renderer.
webhook:
  enabled: false
  replicas: 2
  # Default annotations for injected pods, without the policy-sidecar/ prefix. Example: {redirect-opa: "false"}.
  podDefaults: {}
  certificate:
    # With neither this nor existingSecret, the chart creates a certificate, and keeps it on upgrade.
    certManager: false
    # A TLS Secret for policy-sidecar-webhook.NAMESPACE.svc, and the PEM of its CA.
    existingSecret: ""
    ca: ""
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 256Mi}
  nodeSelector: {}
  tolerations: []

# Sends the user routes to the sidecars. During a migration, enable one only at step 4 of docs/deploying.md.
routes:
  hosts: []
  gatewayApi:
    enabled: false
    # Use the same parentRefs as the Policy Service's own HTTPRoute.
    parentRefs: []
  istio:
    # This VirtualService routes all of the Policy Service's paths. Remove the Policy Service's own
    # afterwards, because Istio does not define an order between two VirtualServices.
    enabled: false
    name: policy-sidecar
    # Example: [istio-system/osdu].
    gateways: []
    policyService: {host: policy, port: 80}
    # Stops Istio from resending the writes of admin apps inside the mesh. It needs none of the
    # values above, and null follows `enabled`. Set it wherever Istio runs, or to false if the host
    # policy-sidecar has a VirtualService already.
    mesh: null

# The policy covers OPA's whole pod, so it blocks every caller that it does not list.
networkPolicy:
  enabled: false
  opaPort: 8181
  gatewayNamespace: istio-system
  monitoringNamespace: monitoring
  # Further ingress rules, in NetworkPolicy syntax.
  extraIngress: []

monitoring:
  # Creates a PodMonitor and alerts for the Prometheus Operator, and a Grafana dashboard.
  enabled: false
  # The labels by which your Prometheus selects PodMonitors and rules.
  labels: {}
  dashboardLabels: {grafana_dashboard: "1"}
  # Opens the metrics port to a Prometheus outside the mesh, where Istio requires mTLS.
  strictMtls: false

# A NetworkPolicy covers the whole pod, so callers of OPA or of a mesh's proxy are blocked too unless
# they are listed here. In Istio's ambient mode all traffic arrives on port 15008, so only an
# AuthorizationPolicy can restrict individual ports.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: policy-sidecar
spec:
  podSelector:
    matchLabels:
      policy-sidecar/inject: "true"
  policyTypes: [Ingress]
  ingress:
    # OSDU's services in this namespace may call OPA. Port 15008 is Istio's ambient tunnel.
    - from:
        - podSelector: {}
      ports:
        - port: 8181
        - port: 15008
    # The gateway, and admin apps in this namespace, may call the user routes.
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: istio-system
        - podSelector:
            matchLabels:
              policy-sidecar/admin-app: "true"
      ports:
        - port: 8191
        - port: 15008
    # Search may call /translate. The labels are from OSDU's charts: Google and core-plus, Azure, then IBM.
    - from:
        - podSelector:
            matchExpressions:
              - key: app
                operator: In
                values: [search, search-service]
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: ibm-search-deploy
      ports:
        - port: 8191
        - port: 15008
    # Monitoring may read the sidecar's metrics and status, which need no token, and those of Istio's proxy.
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: 8192
        - port: 15008
        - port: 15020
        - port: 15090
    # In Istio's ambient mode, the kubelet's probes come from these addresses.
    - from:
        - ipBlock:
            cidr: 169.254.7.127/32
        - ipBlock:
            cidr: fd16:9254:7127:1337:ffff:ffff:ffff:ffff/128

# The longest prefix wins, so this works beside the Policy Service's own route. Give it the same
# parentRefs and hostnames as that route: a route with a closer hostname would win over it.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: policy-sidecar
spec:
  parentRefs:
    - name: osdu
      namespace: istio-system
  hostnames:
    - osdu.example.com
  rules:
    - matches:
        - path:
            type: PathPrefix
            value: /api/policy/v1/user
        - path:
            type: PathPrefix
            value: /api/policy/v1/users
      filters:
        # A write sent again could land after a later one. Istio retries by default, and an HTTPRoute
        # has no standard field to stop that, but any gateway built on Envoy obeys this header.
        - type: RequestHeaderModifier
          requestHeaderModifier:
            set:
              - name: x-envoy-max-retries
                value: "0"
      backendRefs:
        - name: policy-sidecar
          port: 8191

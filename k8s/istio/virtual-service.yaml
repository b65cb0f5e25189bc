# Istio takes the first rule that matches, and keeps no order between VirtualServices. So this
# replaces the Policy Service's own; or copy the first rule to the top of that one.
# Before 1.22, Istio has no v1.
apiVersion: networking.istio.io/v1beta1
kind: VirtualService
metadata:
  name: policy
spec:
  gateways:
    - istio-system/osdu
  hosts:
    - osdu.example.com
  http:
    - name: user-details
      match:
        - uri:
            exact: /api/policy/v1/user
        - uri:
            prefix: /api/policy/v1/user/
        - uri:
            exact: /api/policy/v1/users
        - uri:
            prefix: /api/policy/v1/users/
      retries:
        # A write sent again could land after a later one.
        attempts: 0
      route:
        - destination:
            host: policy-sidecar
            port:
              number: 8191
    - name: policy
      match:
        - uri:
            prefix: /api/policy/v1
      route:
        - destination:
            host: policy
            port:
              number: 80

# These values render the same objects as the kustomize directories, apart from k8s/dynamodb.
existingSecret: policy-sidecar
redis: {enabled: true}
webhook:
  enabled: true
  certificate: {certManager: true}
routes:
  hosts: [osdu.example.com]
  gatewayApi:
    enabled: true
    parentRefs: [{name: osdu, namespace: istio-system}]
  istio:
    enabled: true
    name: policy
    gateways: [istio-system/osdu]
networkPolicy: {enabled: true}
monitoring: {enabled: true, strictMtls: true}

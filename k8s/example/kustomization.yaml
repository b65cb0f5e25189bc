# An example that combines the other directories. Copy it, and drop the parts that your cluster has already.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: osdu
resources:
  - ../redis
  - ../opa
  - ../gateway-api
  - ../network-policy
  - ../monitoring
images:
  - name: policy-sidecar
    newName: example.com/policy-sidecar
configMapGenerator:
  - name: policy-sidecar
    behavior: merge
    literals:
      - SIDECAR_OIDC_ISSUERS=https://keycloak.example.com/realms/osdu
      - SIDECAR_OIDC_AUDIENCES=osdu-login
      - SIDECAR_USER_ID_CLAIMS=email,sub
      - SIDECAR_SEARCH_RULE=searchfilter.clause

# The settings and Service that every deployment needs. Start from ../redis or ../dynamodb, which add a store.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - service.yaml
configMapGenerator:
  - name: policy-sidecar
    literals:
      - CACHE_EXPIRE_TIME=900
      - SIDECAR_LOG_LEVEL=info
    options:
      # Pods that are injected outside kustomize know only the plain name.
      disableNameSuffixHash: true

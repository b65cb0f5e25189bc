# The sidecar's settings and Service, with a Redis of its own.
# The Secret policy-sidecar must hold REDIS_PASSWORD and SIDECAR_STORE_URL: see docs/deploying.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
  - redis.yaml

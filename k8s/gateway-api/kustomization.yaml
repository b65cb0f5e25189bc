# Sends the user routes to the sidecars, on a Gateway API gateway.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - route.yaml

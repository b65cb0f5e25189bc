# Sends the user routes to the sidecars, on an Istio gateway. It includes the rule for callers inside the mesh.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - virtual-service.yaml
  - ../istio-mesh

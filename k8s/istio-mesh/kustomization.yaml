# Stops Istio from resending the writes of admin apps inside the mesh.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - virtual-service.yaml

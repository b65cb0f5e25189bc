# Injects the sidecar into labelled pods as they are created. Needs cert-manager.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: policy-sidecar-system
resources:
  - namespace.yaml
  - certificate.yaml
  - deployment.yaml
  - service.yaml
  - configuration.yaml
configurations:
  - image-field.yaml

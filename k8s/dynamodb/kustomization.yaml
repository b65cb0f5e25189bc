# The sidecar's settings and Service, for a DynamoDB table that exists already.
# Credentials come from the role of OPA's service account.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
configMapGenerator:
  - name: policy-sidecar
    behavior: merge
    literals:
      - SIDECAR_STORE_URL=dynamodb://user-details
      - AWS_REGION=us-east-1
      # Never fall back to the node's role.
      - AWS_EC2_METADATA_DISABLED=true

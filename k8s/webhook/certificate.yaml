# The webhook has its own CA, so that the API server trusts both the old and the new serving
# certificate while a renewed one reaches the pods.
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: self-signed
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: policy-sidecar-ca
spec:
  isCA: true
  commonName: policy-sidecar-ca
  secretName: policy-sidecar-ca
  duration: 87600h
  privateKey:
    algorithm: ECDSA
    rotationPolicy: Never
  issuerRef:
    name: self-signed
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: policy-sidecar-ca
spec:
  ca:
    secretName: policy-sidecar-ca
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: policy-sidecar-webhook
spec:
  secretName: policy-sidecar-webhook
  dnsNames:
    - policy-sidecar-webhook.policy-sidecar-system.svc
  privateKey:
    algorithm: ECDSA
    encoding: PKCS8
    rotationPolicy: Always
  issuerRef:
    name: policy-sidecar-ca

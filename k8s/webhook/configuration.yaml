apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: policy-sidecar
  annotations:
    cert-manager.io/inject-ca-from: policy-sidecar-system/policy-sidecar-webhook
webhooks:
  - name: policy-sidecar-webhook.policy-sidecar-system.svc
    admissionReviewVersions: [v1]
    clientConfig:
      service:
        name: policy-sidecar-webhook
        namespace: policy-sidecar-system
        path: /inject
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        operations: [CREATE]
        resources: [pods]
        scope: Namespaced
    objectSelector:
      matchLabels:
        policy-sidecar/inject: "true"
    namespaceSelector:
      matchExpressions:
        - key: kubernetes.io/metadata.name
          operator: NotIn
          values: [kube-system, policy-sidecar-system]
    # An OPA that started without the sidecar would decide from the wrong store.
    failurePolicy: Fail
    reinvocationPolicy: IfNeeded
    sideEffects: None
    timeoutSeconds: 5

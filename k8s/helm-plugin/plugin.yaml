# Helm 4 takes a post-renderer only as a plugin. This one runs the policy-sidecar on the PATH, so
# the flags are the same as with Helm 3.
apiVersion: v1
type: postrenderer/v1
name: policy-sidecar
version: 0.2.0
runtime: subprocess
runtimeConfig:
  platformCommand:
    - command: policy-sidecar

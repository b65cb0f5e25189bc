# Lets an overlay's `images` change the image that is injected along with the webhook's own.
images:
  - kind: Deployment
    path: spec/template/metadata/annotations/injected-image

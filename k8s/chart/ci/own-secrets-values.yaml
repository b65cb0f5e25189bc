# With these values, the chart generates the password and the certificate.
redis: {enabled: true}
webhook: {enabled: true}

# Verifies the token, caches the result, and gives a fixed reply.
static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: {{port}} }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: bench
                route_config:
                  virtual_hosts:
                    - name: any
                      domains: ["*"]
                      routes:
                        - match: { prefix: / }
                          direct_response:
                            status: 200
                            body: { inline_string: '{{reply}}' }
                http_filters:
                  - name: envoy.filters.http.jwt_authn
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.jwt_authn.v3.JwtAuthentication
                      providers:
                        issuer:
                          issuer: "{{issuer}}"
                          audiences: ["{{audience}}"]
                          local_jwks: { inline_string: '{{keys}}' }
                          jwt_cache_config: { jwt_cache_size: {{cache_size}} }
                      rules:
                        - match: { prefix: / }
                          requires: { provider_name: issuer }
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

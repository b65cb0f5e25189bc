# Keeps the caller's token out of OPA's decision logs.
package system.log

import future.keywords.contains
import future.keywords.if

mask contains "/input/token"

# With nd_builtin_cache on, the log also holds each request's headers and each reply.
mask contains "/nd_builtin_cache/http.send" if not predates_that_cache

# Before 0.45, OPA drops every log event whose mask names nd_builtin_cache.
predates_that_cache if semver.compare(opa.runtime().version, "0.45.0") < 0

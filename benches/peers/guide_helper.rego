# Behaves as the helper in OSDU's guide does: OPA caches each reply for a second, the user id
# travels in a header, and connection reuse is not turned on.
package osdu.partition.osdu.userattributes

import rego.v1

user_detail := http.send({
	"url": concat("", [opa.runtime().env.POLICY_BASE_URL, "/api/policy/v1/user"]),
	"method": "GET",
	"force_cache": true,
	"force_cache_duration_seconds": 1,
	"headers": {
		"Accept": "application/json",
		"Authorization": concat(" ", ["Bearer", input.token]),
		"Content-Type": "application/json",
		"data-partition-id": input.datapartitionid,
		"x-user-id": input.xuserid,
	},
}).body.user_detail

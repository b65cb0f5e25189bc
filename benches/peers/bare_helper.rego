# The cheapest possible lookup: one call to a fixed address, with no checks.
package osdu.partition.osdu.userattributes

import rego.v1

user_detail := http.send({
	"method": "GET",
	"url": "{{url}}/api/policy/v1/user",
	"headers": {
		"Authorization": concat(" ", ["Bearer", input.token]),
		"data-partition-id": input.datapartitionid,
	},
	"tls_use_system_certs": false,
}).body.user_detail

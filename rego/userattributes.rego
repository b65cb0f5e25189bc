# Fetches the caller's attributes from the sidecar, for other policies to import.
# It reads input.token and input.datapartitionid.
package osdu.partition.osdu.userattributes

import future.keywords.if

# The reply of http.send. Its status_code is 0 when the sidecar was not reached.
# The request is not a separate rule, so a query for this package cannot show the token.
# There is no force_cache: it would serve revoked attributes, and grow with every token.
attributes := reply if {
	is_string(input.token)
	is_string(input.datapartitionid)
	base_url := trim_right(opa.runtime().env.POLICY_BASE_URL, "/")

	reply := http.send({
		"method": "GET",
		"url": concat("", [base_url, "/api/policy/v1/user"]),
		"headers": {
			"Authorization": concat(" ", ["Bearer", input.token]),
			"data-partition-id": input.datapartitionid,
		},
		"raise_error": false,
		# Before 1.11, OPA reuses connections only when this is false. Plain HTTP needs no roots.
		"tls_use_system_certs": startswith(lower(base_url), "https:"),
	})
}

# Defined only when the caller has a record. It refers to `attributes` once, as each use takes time.
user_detail := detail if {
	reply := attributes
	reply.status_code == 200
	detail := reply.body.user_detail
	is_object(detail)
}

default state := "error"

state := "found" if user_detail

# Any other 404 means a wrong address or a disabled API, which says nothing about the user.
state := "absent" if {
	attributes.status_code == 404
	attributes.body.code == "no_record"
}

# Why the state is "error", in words that the caller may be shown.
failure := "the lookup lacks POLICY_BASE_URL, input.token or input.datapartitionid" if not attributes

failure := "the sidecar was not reached" if attributes.status_code == 0

failure := sprintf("the lookup was answered with %v: %v", [attributes.status_code, reason]) if {
	state == "error"
	attributes.status_code != 0
	reason := object.get(attributes, ["body", "detail"], "no reason given")
}

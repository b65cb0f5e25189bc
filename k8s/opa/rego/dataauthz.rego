# Answers Storage's question about a batch of records with a country rule.
# It checks no ACL and no legal tag: add country_errors to the policy that does.
package osdu.partition.osdu.dataauthz

import rego.v1

import data.osdu.partition.osdu.locationrestriction
import data.osdu.partition.osdu.userattributes

# Storage refuses only the records that come back with errors, so none may drop out,
# not even one without an id.
records := [{"id": object.get(record, "id", null), "errors": country_errors} |
	some record in input.records
]

# Storage parses `code` as the HTTP status of its own reply.
country_errors := [] if {
	locationrestriction.allow
} else := [{
	"code": "503",
	"reason": "Service unavailable",
	"message": "The user's country could not be looked up",
}] if {
	userattributes.state == "error"
} else := [{
	"code": "403",
	"reason": "Access denied",
	"message": "The user is not known to be in an allowed country",
}]

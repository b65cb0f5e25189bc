# Decides Storage's requests. If locationrestriction allows the caller, the OSDU instance's own
# policy decides each record. Otherwise every record is denied.
package osdu.partition.osdu.dataauthz

import future.keywords.if
import future.keywords.in

import data.osdu.instance.dataauthz as instance
import data.osdu.partition.osdu.locationrestriction
import data.osdu.partition.osdu.userattributes

records := array.concat(verdicts, refusals) if is_array(input.records)

verdicts := [verdict |
	allowed
	some verdict in instance_verdicts
]

default instance_verdicts := []

instance_verdicts := members(instance.records)

# Storage allows a record that has no verdict, so every record without one gets an error.
refusals := [{"id": id, "errors": refusal_errors} |
	some record in input.records
	id := object.get(record, "id", null)
	not id in judged
]

judged := {verdict.id |
	some verdict in verdicts
	members(verdict.errors)
}

members(list) := [member | some member in list] if type_name(list) in {"array", "set"}

# Only true allows. With ==, a rule of another type would keep the whole bundle from loading.
allowed if locationrestriction.allow in {true}

refusal_errors := country_errors if not allowed

# Storage parses `code` as the HTTP status of its own reply.
refusal_errors := [{
	"code": "500",
	"reason": "Policy missing",
	"message": "The instance's policy, data.osdu.instance.dataauthz.records, gave no verdict",
}] if {
	allowed
}

default country_errors := [{
	"code": "403",
	"reason": "Access denied",
	"message": "The rule locationrestriction.allow is undefined, or is neither true nor false",
}]

country_errors := [] if allowed

country_errors := [{
	"code": "403",
	"reason": "Access denied",
	"message": "The user is not known to be in an allowed country",
}] if {
	locationrestriction.allow in {false}
	not lookup_failure
}

country_errors := [{
	"code": "503",
	"reason": "Service unavailable",
	"message": concat(": ", ["The user's country could not be looked up", lookup_failure]),
}] if {
	not allowed
	lookup_failure
}

lookup_failure := "the helper userattributes is not loaded" if not userattributes

lookup_failure := object.get(userattributes, "failure", "no reason given") if userattributes.state == "error"

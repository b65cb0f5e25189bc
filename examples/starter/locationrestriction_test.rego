package osdu.partition.osdu.locationrestriction_test

import future.keywords.if

import data.osdu.partition.osdu.locationrestriction
import data.osdu.partition.osdu.userattributes

# Give these users every attribute that the rule reads. `policy-sidecar policy test` also checks
# that each of them gets a valid visible.
example_users := {
	"at_home": {"country_code": "US"},
	"abroad": {"country_code": "NO"},
	"suspended": {"country_code": "US", "suspended": true},
}

# Returns allow, visible and reason for a user with these attributes.
rule_for(attributes) := rule if {
	reply := {"status_code": 200, "body": {"user_detail": attributes}}
	rule := locationrestriction with userattributes.attributes as reply
}

test_a_user_at_home_is_allowed if {
	rule := rule_for(example_users.at_home)
	rule.allow == true
	rule.visible != false
}

test_a_user_abroad_is_refused if {
	rule_for(example_users.abroad).allow == false
}

test_a_suspended_user_is_refused_and_told_why if {
	rule := rule_for(example_users.suspended)
	rule.allow == false
	contains(rule.reason, "suspended")
}

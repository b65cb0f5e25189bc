package osdu.partition.osdu.searchfilter_test

import future.keywords.every
import future.keywords.if
import future.keywords.in

import data.osdu.partition.osdu.locationrestriction
import data.osdu.partition.osdu.searchfilter
import data.osdu.partition.osdu.userattributes

in_country(country) := {"status_code": 200, "body": {"user_detail": {"country_code": country}}}

clause_after(reply) := clause if {
	clause := searchfilter.clause with userattributes.attributes as reply
}

test_an_allowed_country_matches_every_record if {
	clause_after(in_country("US")) == {"match_all": {}}
}

test_another_country_or_no_record_matches_none if {
	replies := [in_country("CA"), {"status_code": 404, "body": {"code": "no_record"}}]
	every reply in replies {
		clause_after(reply) == {"match_none": {}}
	}
}

test_a_failed_lookup_gives_no_clause_whatever_the_rule_says if {
	every allow in [true, false] {
		not clause_after({"status_code": 503}) with locationrestriction.allow as allow
	}
}

test_a_rule_of_another_type_gives_no_clause if {
	every allow in ["false", 0, [], null] {
		not clause_after(in_country("US")) with locationrestriction.allow as allow
	}
}

clause_for(visible) := clause if {
	clause := clause_after(in_country("US")) with locationrestriction.visible as visible
}

test_visible_may_be_all_or_nothing if {
	clause_for(true) == {"match_all": {}}
	clause_for(false) == {"match_none": {}}
}

test_each_condition_becomes_a_filter if {
	clause_for({"acl.owners": {"any_of": {"b", "a"}, "none_of": []}}) == {"bool": {"filter": [
		{"terms": {"acl.owners": ["a", "b"]}},
		{"bool": {"must_not": [{"terms": {"acl.owners": []}}]}},
	]}}
}

test_an_invalid_visible_gives_an_error_and_no_clause if {
	every visible in [null, {}, {"id": {}}, {"tags": {"any_of": []}}, {"id": {"all_of": []}}, {"id": {"any_of": [1]}}] {
		not clause_for(visible)
		is_string(searchfilter.visible_error) with locationrestriction.visible as visible
	}
}

test_visible_never_overrides_allow if {
	clause_after(in_country("CA")) == {"match_none": {}} with locationrestriction.visible as true
}

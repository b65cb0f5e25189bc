package osdu.partition.osdu.dataauthz_test

import future.keywords.every
import future.keywords.if
import future.keywords.in

import data.osdu.partition.osdu.dataauthz
import data.osdu.partition.osdu.locationrestriction
import data.osdu.partition.osdu.userattributes

batch := [{"id": "well:1"}, {"id": "well:2"}]

allowed := {"id": "well:1", "errors": []}

no_viewer := {"id": "well:2", "errors": [{"code": "401", "reason": "Unauthorized", "message": "Not a viewer"}]}

in_country(country) := {"status_code": 200, "body": {"user_detail": {"country_code": country}}}

verdicts(records, reply, instance_says) := result if {
	result := dataauthz.records with input as {"operation": "view", "records": records}
		with userattributes.attributes as reply
		with data.osdu.instance.dataauthz.records as instance_says
}

codes(records, reply, instance_says) := [error.code |
	some verdict in verdicts(records, reply, instance_says)
	some error in verdict.errors
]

test_an_allowed_country_gets_the_instances_verdicts if {
	answers := [[allowed, no_viewer], {allowed, no_viewer}]
	every says in answers {
		verdicts(batch, in_country("US"), says) == [allowed, no_viewer]
	}
}

test_another_country_or_no_record_is_refused_every_record if {
	replies := [in_country("CA"), {"status_code": 404, "body": {"code": "no_record"}}]
	every reply in replies {
		codes(batch, reply, [allowed, no_viewer]) == ["403", "403"]
	}
}

test_a_failed_lookup_is_refused_as_an_outage if {
	codes(batch, {"status_code": 0}, [allowed, no_viewer]) == ["503", "503"]
}

test_a_record_that_the_instance_leaves_out_is_refused if {
	codes(batch, in_country("US"), [allowed]) == ["500"]
	answers := [[], true, "ok", {"well:1": allowed}, [{"id": "well:1"}, {"id": "well:2", "errors": null}]]
	every says in answers {
		codes(batch, in_country("US"), says) == ["500", "500"]
	}
}

test_only_true_allows if {
	every allow in ["false", "true", 1, [], null] {
		codes(batch, in_country("US"), [allowed, no_viewer]) == ["403", "403"] with locationrestriction.allow as allow
	}
}

test_an_error_has_the_fields_that_storage_reads if {
	replies := [in_country("US"), in_country("CA"), {"status_code": 0}]
	every reply in replies {
		error := verdicts(batch, reply, [])[0].errors[0]
		{field | some field, value in error; is_string(value)} == {"code", "reason", "message"}
	}
}

test_a_record_without_an_id_is_still_refused if {
	codes([{}], in_country("CA"), []) == ["403"]
}

test_an_empty_batch_has_an_answer_and_a_missing_one_has_none if {
	verdicts([], in_country("CA"), []) == []
	not verdicts(null, in_country("CA"), [])
}

wells := [
	{"id": "well:1", "kind": "well", "legal": {"legaltags": ["open", "export"]}, "acls": {"owners": ["a"]}},
	{"id": "well:2", "kind": "log", "legal": {"legaltags": ["open"]}},
]

all_allowed := [allowed, {"id": "well:2", "errors": []}]

shown(visible) := ids if {
	result := verdicts(wells, in_country("US"), all_allowed) with locationrestriction.visible as visible
	count(result) == 2
	ids := {verdict.id | some verdict in result; verdict.errors == []}
}

message(reply) := verdicts(wells, reply, all_allowed)[0].errors[0].message

test_visible_may_be_all_or_nothing if {
	shown(true) == {"well:1", "well:2"}
	shown(false) == set()
}

test_any_of_needs_one_of_its_strings if {
	shown({"legal.legaltags": {"any_of": ["export", "other"]}}) == {"well:1"}
	shown({"legal.legaltags": {"any_of": []}}) == set()
	shown({"kind": {"any_of": {"log", "Well"}}}) == {"well:2"}
}

test_none_of_holds_for_a_missing_field_and_acl_is_read_from_acls if {
	shown({"acl.owners": {"none_of": ["a"]}}) == {"well:2"}
}

test_every_condition_must_hold if {
	shown({"legal.legaltags": {"any_of": ["open"], "none_of": ["export"]}}) == {"well:2"}
	shown({"kind": {"any_of": ["well"]}, "id": {"any_of": ["well:2"]}}) == set()
}

test_an_invalid_visible_is_refused_with_its_cause if {
	every case in [
		[{}, "at least one field"],
		[{"id": []}, "the value for id"],
		[{"tags": {"none_of": []}}, "tags is not a field"],
		[{"id": {"all_of": []}}, "all_of is not an operator"],
		[{"id": {"none_of": "a"}}, "none_of for id must be an array"],
	] {
		visible := case[0]
		shown(visible) == set()
		contains(message(in_country("US")), case[1]) with locationrestriction.visible as visible
	}
}

test_visible_never_overrides_allow_or_the_instance if {
	codes(batch, in_country("CA"), all_allowed) == ["403", "403"] with locationrestriction.visible as true
	codes(batch, in_country("US"), [allowed, no_viewer]) == ["401"] with locationrestriction.visible as {"id": {"none_of": []}}
}

test_a_failed_lookup_is_an_outage_for_a_rule_with_visible if {
	codes(batch, {"status_code": 0}, all_allowed) == ["503", "503"] with locationrestriction.allow as true
		with locationrestriction.visible as true
}

test_reason_is_the_message_if_it_is_text if {
	message(in_country("CA")) == "On leave" with locationrestriction.reason as "On leave"
	every reason in ["", 1, null, ["On leave"]] {
		contains(message(in_country("CA")), "does not allow") with locationrestriction.reason as reason
	}
}

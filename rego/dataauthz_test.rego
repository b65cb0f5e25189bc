package osdu.partition.osdu.dataauthz_test

import rego.v1

import data.osdu.partition.osdu.dataauthz
import data.osdu.partition.osdu.userattributes

well := {
	"id": "osdu:master-data--Well:1",
	"kind": "osdu:wks:master-data--Well:1.0.0",
	"legal": {"legaltags": ["osdu-public"], "otherRelevantDataCountries": ["US"]},
	"acls": {"viewers": ["data.default.viewers@osdu.example.com"], "owners": ["data.default.owners@osdu.example.com"]},
}

batch := [well, object.union(well, {"id": "osdu:master-data--Well:2"})]

in_country(country) := {"status_code": 200, "body": {"user_detail": {"country_code": country}}}

verdicts(records, reply) := result if {
	result := dataauthz.records with input as {"operation": "view", "records": records}
		with userattributes.attributes as reply
}

codes(records, reply) := [verdict.errors[_].code | some verdict in verdicts(records, reply)]

test_an_allowed_country_passes_every_record if {
	verdicts(batch, in_country("US")) == [
		{"id": "osdu:master-data--Well:1", "errors": []},
		{"id": "osdu:master-data--Well:2", "errors": []},
	]
}

test_another_country_is_refused_every_record if {
	codes(batch, in_country("CA")) == ["403", "403"]
}

test_a_user_without_a_record_is_refused if {
	codes(batch, {"status_code": 404, "body": {"code": "no_record"}}) == ["403", "403"]
}

test_a_failed_lookup_is_refused_as_an_outage if {
	codes(batch, {"status_code": 0}) == ["503", "503"]
}

test_an_error_has_the_fields_that_storage_reads if {
	every reply in [in_country("CA"), {"status_code": 0}] {
		object.keys(verdicts(batch, reply)[0].errors[0]) == {"code", "reason", "message"}
	}
}

test_a_record_without_an_id_is_still_refused if {
	codes([object.remove(well, ["id"])], in_country("CA")) == ["403"]
}

test_an_empty_batch_has_a_defined_answer if {
	verdicts([], in_country("CA")) == []
}

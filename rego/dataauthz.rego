# Decides Storage's requests. The OSDU instance's own policy decides each record that
# locationrestriction lets the caller see. Every other record is denied.
# `policy-sidecar policy init` writes this module. Edit locationrestriction instead.
package osdu.partition.osdu.dataauthz

import future.keywords.contains
import future.keywords.if
import future.keywords.in

import data.osdu.instance.dataauthz as instance
import data.osdu.partition.osdu.locationrestriction
import data.osdu.partition.osdu.userattributes

# Storage sends hundreds of records in a call. Inside a loop over them, a call to one of our
# functions or a reference to a rule is slow, so the loops use only variables and built-ins.
records := [{"id": object.get(record, "id", null), "errors": errors} | some record in input.records] if {
	is_array(input.records)
	errors := country_errors
	errors != []
}

records := array.concat(verdicts, array.concat(hidden_verdicts, missing_verdicts)) if {
	is_array(input.records)
	country_errors == []
}

default instance_verdicts := []

instance_verdicts := as_array(instance.records)

as_array(list) := list if is_array(list)

as_array(list) := sort(list) if is_set(list)

verdicts := instance_verdicts if count(hidden) == 0

verdicts := [verdict | verdict := instance_verdicts[_]; not excluded[verdict.id]] if {
	excluded := hidden
	count(excluded) > 0
}

hidden_verdicts := [{"id": id, "errors": errors} |
	count(hidden) > 0
	errors := denied(reason_or("The record is not among those that the user may see"))
	some id in hidden
]

# Storage allows a record that has no verdict, so every record without one gets an error.
missing_verdicts := [{"id": id, "errors": errors} |
	errors := [{
		"code": "500",
		"reason": "Policy missing",
		"message": "The instance's policy, data.osdu.instance.dataauthz.records, gave no verdict",
	}]
	some id in ((ids - hidden) - judged)
]

# The first form is faster, and is complete unless a record lacks its id or repeats one.
ids := given_ids if count(given_ids) == count(input.records)

ids := {object.get(record, "id", null) | record := input.records[_]} if count(given_ids) < count(input.records)

given_ids := {id | id = input.records[_].id}

# sort is defined only for an array or a set.
judged := {id | list := verdicts; sort(list[index].errors); id = list[index].id}

# An update names its id twice, for the old record and the new. Both must meet every condition.
hidden := {object.get(record, "id", null) |
	some [field, operator, values] in conditions
	path := split(replace(field, "acl.", "acls."), ".")
	wanted := {value | some value in values}

	# Most records have the same lists, so each distinct one is checked once.
	distinct := {object.get(record, path, null) | record := input.records[_]}
	failing := {held | some held in distinct; not meets(operator, strings_in(held) & wanted)}
	count(failing) > 0
	record := input.records[_]
	object.get(record, path, null) in failing
}

meets("any_of", common) if count(common) > 0

meets("none_of", common) if count(common) == 0

# As in Search's index, one value counts as a list, and a number or a boolean as its text.
strings_in(held) := {sprintf("%v", [value]) |
	walk(held, [_, value])
	type_name(value) in {"string", "number", "boolean"}
}

# The errors that apply to every record. The list is empty if the caller may see some.
default country_errors := [{
	"code": "403",
	"reason": "Access denied",
	"message": "The rule locationrestriction.allow is undefined, or is neither true nor false",
}]

country_errors := [{
	"code": "503",
	"reason": "Service unavailable",
	"message": concat(": ", ["The user's attributes could not be looked up", outage]),
}]

country_errors := denied(reason_or("The rule locationrestriction does not allow the user")) if {
	locationrestriction.allow in {false}
	not outage
}

country_errors := visible_errors if {
	allowed
	not outage
}

default visible_errors := []

visible_errors := denied(visible_error)

visible_errors := denied(reason_or("The rule locationrestriction lets the user see no record")) if visible == false

# Only true allows. With ==, a rule of another type would keep the whole bundle from loading.
allowed if locationrestriction.allow in {true}

outage := lookup_failure if not allowed

# A rule that has no visible may choose to allow while the lookup fails.
outage := lookup_failure if [locationrestriction.visible]

lookup_failure := "the helper userattributes is not loaded" if {
	not userattributes.state
	not userattributes
}

lookup_failure := object.get(userattributes, "failure", "no reason given") if userattributes.state == "error"

# Storage parses `code` as the HTTP status of its own reply.
denied(message) := [{"code": "403", "reason": "Access denied", "message": message}]

reason_or(fallback) := array.concat(reasons, [fallback])[0]

reasons := array.concat(
	[text | some text in [locationrestriction.reason]; is_string(text); text != ""],
	["The user has no attributes: their record was never written, has expired or was deleted" | userattributes.state == "absent"],
)

# From here on, dataauthz and searchfilter are the same, so that neither needs the other.

# The fields of an OSDU record that Storage sends and Search also indexes.
fields := {"id", "kind", "legal.legaltags", "legal.otherRelevantDataCountries", "acl.viewers", "acl.owners"}

default visible := true

# object.get hides the value's type. Otherwise a wrong type would keep the whole bundle from loading.
visible := object.get({"value": locationrestriction.visible}, "value", null)

conditions := [[field, operator, values] |
	is_object(visible)
	some field, operators in visible
	is_object(operators)
	some operator, values in operators
]

# Defined only if visible is not valid. It never quotes the values, which may be attributes.
visible_error := sprintf("The rule locationrestriction.visible is not valid: %v", [concat("; ", problems)]) if {
	not is_boolean(visible)
	count(problems) > 0
}

problems contains "it must be true, false, or an object with at least one field" if not has_entries(visible)

problems contains sprintf("the value for %v must be an object with any_of or none_of", [field]) if {
	is_object(visible)
	some field, operators in visible
	not has_entries(operators)
}

problems contains problem if {
	some [field, _, _] in conditions
	not field in fields
	problem := sprintf("%v is not a field that both Storage and Search have (%v)", [field, concat(", ", fields)])
}

problems contains sprintf("%v is not an operator (any_of, none_of)", [operator]) if {
	some [_, operator, _] in conditions
	not operator in {"any_of", "none_of"}
}

problems contains sprintf("%v for %v must be an array or a set of strings", [operator, field]) if {
	some [field, operator, values] in conditions
	not is_list_of_strings(values)
}

is_list_of_strings(values) if {
	type_name(values) in {"array", "set"}
	[value | some value in values; not is_string(value)] == []
}

has_entries(value) if {
	is_object(value)
	count(value) > 0
}

# Filters Search's results to the OSDU records that locationrestriction lets the caller see.
# The sidecar evaluates it when SIDECAR_SEARCH_RULE is searchfilter.clause.
# `policy-sidecar policy init` writes this module. Edit locationrestriction instead.
package osdu.partition.osdu.searchfilter

import future.keywords.contains
import future.keywords.if
import future.keywords.in

import data.osdu.partition.osdu.locationrestriction
import data.osdu.partition.osdu.userattributes

# An outage, a missing module or an invalid rule leaves clause undefined, so that Search fails
# instead of finding nothing.
clause := visible_clause if {
	looked_up
	locationrestriction.allow in {true}
	not visible_error
}

clause := {"match_none": {}} if {
	looked_up
	not locationrestriction.allow
	is_object(locationrestriction)
}

looked_up if userattributes.state in {"found", "absent"}

visible_clause := {"match_all": {}} if visible == true

visible_clause := {"match_none": {}} if visible == false

visible_clause := {"bool": {"filter": filter}} if {
	is_object(visible)
	filter := [query(operator, {"terms": {field: sort(values)}}) | some [field, operator, values] in conditions]
}

query("any_of", terms) := terms

query("none_of", terms) := {"bool": {"must_not": [terms]}}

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

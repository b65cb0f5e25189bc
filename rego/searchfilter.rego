# Filters Search's results: it keeps all if locationrestriction allows the caller, and none otherwise.
# The sidecar evaluates it when SIDECAR_SEARCH_RULE is searchfilter.clause.
package osdu.partition.osdu.searchfilter

import future.keywords.if
import future.keywords.in

import data.osdu.partition.osdu.locationrestriction
import data.osdu.partition.osdu.userattributes

# An outage or a missing module leaves clause undefined, so Search fails instead of finding nothing.
clause := {"match_all": {}} if {
	looked_up
	locationrestriction.allow in {true}
}

clause := {"match_none": {}} if {
	looked_up
	not locationrestriction.allow
	is_object(locationrestriction)
}

looked_up if userattributes.state in {"found", "absent"}

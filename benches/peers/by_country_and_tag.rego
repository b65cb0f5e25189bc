# An edit of by_country.rego: Britain replaces Canada, and a barred legal tag hides an OSDU record.
package osdu.partition.osdu.locationrestriction

import rego.v1

import data.osdu.partition.osdu.userattributes

default allow := false

allow if userattributes.user_detail.country_code in {"US", "GB"}

default visible := false

visible := {
	"legal.otherRelevantDataCountries": {"any_of": [userattributes.user_detail.country_code]},
	"legal.legaltags": {"none_of": userattributes.user_detail.barred_tags},
}

# Users in the US or Canada see the OSDU records that name their country.
package osdu.partition.osdu.locationrestriction

import rego.v1

import data.osdu.partition.osdu.userattributes

default allow := false

allow if userattributes.user_detail.country_code in {"US", "CA"}

default visible := false

visible := {"legal.otherRelevantDataCountries": {"any_of": [userattributes.user_detail.country_code]}}

# Allows only callers who are known to be in one country.
package osdu.partition.osdu.locationrestriction

import rego.v1

import data.osdu.partition.osdu.userattributes

default allow := false

allow if userattributes.user_detail.country_code == "US"

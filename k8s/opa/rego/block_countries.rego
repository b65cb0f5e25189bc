# Allows callers who are known to be outside a list of countries.
package osdu.partition.osdu.blockedcountries

import future.keywords.if
import future.keywords.in

import data.osdu.partition.osdu.userattributes

blocked := {"CU", "IR", "KP", "SY"}

default allow := false

allow if {
	country := userattributes.user_detail.country_code

	# A record written straight to the store may hold "kp" or null, which would not match the list.
	is_string(country)
	regex.match(`^[A-Z]{2}$`, country)

	not country in blocked
}

# Edit this rule. dataauthz applies it to Storage, and searchfilter applies it to Search.
package osdu.partition.osdu.locationrestriction

import future.keywords.contains
import future.keywords.if

import data.osdu.partition.osdu.userattributes

# This is undefined if the user has no record, or if the lookup fails.
user := userattributes.user_detail

# Whether the user may see anything. Write the condition for allowing, never the one for denying.
default allow := false

allow if {
	in_allowed_country
	not suspended
}

in_allowed_country if user.country_code == "US"

suspended if object.get(user, "suspended", false) != false

# Which OSDU records an allowed user may see: true for all, false for none, or conditions such as
#   visible := {"legal.legaltags": {"none_of": user.barred_tags}}
# The default applies to a user who lacks an attribute that the conditions read.
default visible := false

visible := true

# The message of Storage's 403. Several causes may apply, and a rule can have only one value.
reason := concat("; ", causes)

causes contains "The user is suspended" if suspended

causes contains "The user is not known to be in an allowed country" if {
	user
	not in_allowed_country
}

# Edit this rule. dataauthz applies it to Storage, and searchfilter applies it to Search.
package osdu.partition.osdu.locationrestriction

import future.keywords.if

import data.osdu.partition.osdu.userattributes

default allow := false

allow if userattributes.user_detail.country_code == "US"

reason := "The user is not known to be in an allowed country" if userattributes.user_detail

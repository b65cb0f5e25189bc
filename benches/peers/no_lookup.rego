# What a decision costs before any lookup.
package osdu.partition.osdu.userattributes

import rego.v1

user_detail := {"country_code": "US"}

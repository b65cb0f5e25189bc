# Makes no lookup, to measure what a decision costs by itself.
package osdu.partition.osdu.userattributes

import rego.v1

user_detail := {"country_code": "US"}

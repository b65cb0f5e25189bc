# An instance policy that only checks ACLs, against a fixed set of groups.
package osdu.instance.dataauthz

import rego.v1

groups := {"data.default.viewers@osdu.example.com", "users@osdu.example.com"}

records := [{"id": record.id, "errors": errors(record.acls)} | some record in input.records]

errors(acls) := [] if {
	groups[acls.viewers[_]]
} else := [] if {
	groups[acls.owners[_]]
} else := [{"code": "403", "reason": "Access denied", "message": "The user is not in the ACL"}]

"""Calls every operation with the client that scripts/check-openapi has generated."""

import os
import pkgutil
import unittest
from datetime import UTC, datetime, timedelta

from generated import AuthenticatedClient, models
from generated.api import default
from generated.api.default import (
    delete_override,
    delete_record,
    list_overrides,
    list_records,
    patch_record,
    read_overrides,
    read_own_record,
    read_record,
    read_schema,
    translate,
    write_batch,
    write_override,
    write_record,
)

USER = "user@example.com"
NORWAY = models.UpdateUserDetail(country_code="NO")


class GeneratedClient(unittest.TestCase):
    def call(self, operation, status, *path, caller="ADMIN", **arguments):
        url, token = f"http://{os.environ['SIDECAR']}", os.environ[f"{caller}_TOKEN"]
        with AuthenticatedClient(url, token, raise_on_unexpected_status=True) as client:
            reply = operation.sync_detailed(
                *path, client=client, data_partition_id="osdu", **arguments
            )
        self.assertEqual(reply.status_code, status, reply.content)
        self.called.add(operation.__name__.rpartition(".")[2])
        return reply

    def setUp(self):
        self.called = set()

    def test_every_operation_works(self):
        update = models.Update(user_detail=NORWAY, ttl=600)
        self.call(write_record, 201, USER, body=update, if_none_match="*")
        self.call(write_record, 412, USER, body=update, if_none_match="*")
        own = self.call(read_own_record, 200, caller="USER").parsed
        self.assertEqual(own.user_detail["country_code"], "NO")

        tag = self.call(read_record, 200, USER).headers["etag"]
        patch = models.Update(user_detail=models.UpdateUserDetail(country_code="US"))
        patched = self.call(patch_record, 200, USER, body=patch, if_match=tag)
        self.assertEqual(patched.parsed.user_detail["country_code"], "US")

        search = {"query": "allow", "unknowns": ["input.record"], "input": {"groups": []}}
        body = models.TranslateBody.from_dict(search)
        query = self.call(translate, 200, caller="USER", body=body).parsed.query
        self.assertEqual([it.to_dict() for it in query.bool_.filter_], [{"match_all": {}}])

        self.call(delete_record, 412, USER, if_match=tag)
        self.call(delete_record, 200, USER, if_match=patched.headers["etag"])
        self.assertEqual(self.call(read_record, 404, USER).parsed.code, "no_record")

        expiry = datetime.now(UTC) + timedelta(hours=1)
        entry = models.BatchEntry(user_id="a/b", user_detail=NORWAY, expires_at=expiry)
        batch = models.Batch(users=[entry])
        self.assertEqual(self.call(write_batch, 200, body=batch, dry_run=True).parsed.written, 0)
        self.assertEqual(self.call(write_batch, 200, body=batch).parsed.written, 1)
        listed = {it.user_id: it for it in self.call(list_records, 200).parsed.users}
        self.assertAlmostEqual(listed["a/b"].expires_at, expiry, delta=timedelta(minutes=1))
        patches = models.Batch(patch=[entry])
        self.assertEqual(self.call(write_batch, 200, body=patches).parsed.written, 1)

        trip = models.NewOverride.from_dict({"user_detail": {"country_code": "FR"}, "ttl": 600})
        stored = self.call(write_override, 201, "a/b", "trip", body=trip, x_change_reason="Visit")
        overrides = self.call(read_overrides, 200, "a/b").parsed.overrides
        self.assertEqual(overrides, [stored.parsed.override])
        self.assertIn("a/b", [it.user_id for it in self.call(list_overrides, 200).parsed.overrides])
        self.assertEqual(self.call(read_record, 200, "a/b").parsed.effective["country_code"], "FR")
        self.assertEqual(self.call(delete_record, 200, "a/b").parsed.overrides_remaining, 1)
        self.call(delete_override, 200, "a/b", "trip")
        self.call(read_schema, 404)

        self.assertEqual(self.called, {it.name for it in pkgutil.iter_modules(default.__path__)})

    def test_a_refusal_names_the_field(self):
        update = models.Update(user_detail=NORWAY, ttl=0)
        refusal = self.call(write_record, 422, USER, body=update).parsed
        self.assertEqual(refusal.detail[0].loc, ["body", "ttl"])

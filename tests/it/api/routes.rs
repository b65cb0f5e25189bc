//! The four basic user routes: ids, partitions, methods and the order of checks.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

use crate::support::*;

const BODY: &str = r#"{"user_detail": {"country_code": "US"}}"#;

#[test]
fn a_user_reads_what_an_admin_wrote() {
    let platform = Platform::start(); // an issuer and Entitlements
    let sidecar = platform.settings().set("CACHE_EXPIRE_TIME", "1h").start();
    sidecar.put_country("ana@example.com", "NO");
    let reply = sidecar.read_own(&platform.token("ana@example.com"));
    assert_eq!(reply.country(), "NO");
}

#[test]
fn a_record_is_written_read_replaced_and_deleted() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let token = platform.token("ana@example.com");
    let is_absent = |reply: TestResponse| reply.expect(404).json()["code"] == "no_record";
    assert!(is_absent(sidecar.read_own(&token)));

    sidecar
        .put(
            "ana@example.com",
            r#"{"user_detail": {"rig": 7}, "ttl": 600}"#,
        )
        .expect(201);
    for reply in [sidecar.read_own(&token), sidecar.get("ana@example.com")] {
        assert_eq!(reply.header("cache-control"), "no-store");
        let record = reply.expect(200).json();
        assert_eq!(record["user_detail"], json!({"rig": 7}));
        assert!((540..=600).contains(&record["ttl"].as_u64().unwrap()));
    }

    sidecar.put_country("ana@example.com", "NO");
    let record = sidecar.read_own(&token).json();
    assert_eq!(record["user_detail"], json!({"country_code": "NO"}));
    assert!((840..=900).contains(&record["ttl"].as_u64().unwrap()));

    sidecar.delete("ana@example.com").expect(200);
    assert!(is_absent(sidecar.read_own(&token)));
    assert!(is_absent(sidecar.get("ana@example.com")));
    assert!(is_absent(sidecar.delete("ana@example.com")));
}

#[test]
fn a_user_id_is_decoded_once_and_only_its_ascii_lowercased() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    for (segment, claim, another) in [
        ("Ana%40Example.com", "ANA@example.com", "ana%40example.com"),
        ("a+b", "a+b", "a b"),
        ("a%2Fb", "a/b", "a"),
        ("c%252Fd", "c%2Fd", "c/d"),
        ("%C3%85se", "Åse", "åse"),
        ("k", "K", "\u{212a}"),
        ("%2E%2E", "..", "."),
    ] {
        sidecar.put_country(segment, "NO");
        assert_eq!(
            sidecar.read_own(&platform.token(claim)).country(),
            "NO",
            "{segment}"
        );
        sidecar.read_own(&platform.token(another)).expect(404);
    }
}

#[test]
fn a_bad_user_id_is_400() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    sidecar.put(&"%C3%A5".repeat(256), BODY).expect(201);
    for segment in [
        "",
        "%FF",
        "a%00",
        "a%0Ab",
        "%C2%85",
        "a/b",
        &format!("a{}", "%C3%A5".repeat(256)),
    ] {
        sidecar.put(segment, BODY).expect(400);
    }
}

#[test]
fn a_write_to_an_id_with_invisible_padding_is_400_but_its_record_can_be_read_and_deleted() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let sidecar = platform
        .settings()
        .set("SIDECAR_STORE_URL", redis.url())
        .start();
    let segment = |id: &str| utf8_percent_encode(id, NON_ALPHANUMERIC).to_string();
    let invisible = " \u{a0}\u{ad}\u{34f}\u{61c}\u{180e}\u{2003}\u{200b}\u{200e}\u{2028}\u{202c}\u{2060}\
                  \u{2800}\u{3000}\u{3164}\u{fe0f}\u{feff}\u{fff9}\u{e0020}";
    for c in invisible.chars() {
        for id in [format!("ana{c}"), format!("{c}ana"), c.into()] {
            let refusal = sidecar.put(&segment(&id), BODY).expect(400).text();
            assert!(
                refusal.contains(&format!("U+{:04X}", c as u32)),
                "{refusal}"
            );
            sidecar.get(&segment(&id)).expect(404);
        }
        sidecar.put(&segment(&format!("a{c}na")), BODY).expect(201);
    }
    for id in ["åse", "jose\u{301}", "山田", "ana+"] {
        sidecar.put(&segment(id), BODY).expect(201);
    }

    redis.cli(&["RENAME", "user-details:osdu:ana+", "user-details:osdu:eve "]);
    assert_eq!(sidecar.get("eve%20").country(), "US");
    sidecar.delete("eve%20").expect(200);
}

#[test]
fn there_must_be_exactly_one_well_formed_partition() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let token = platform.token("ana");
    let read = || sidecar.call("GET", USER_PATH).bearer(&token);
    sidecar.put_country("ana", "NO");
    assert_eq!(read().partition("OSDU").send().country(), "NO");
    read().partition(&"p".repeat(128)).send().expect(404);

    read().send().expect(400);
    read()
        .partition("osdu")
        .partition("osdu")
        .send()
        .expect(400);
    for partition in ["", "osdu,common", "os du", "os:du", "ø", &"p".repeat(129)] {
        let reply = read().partition(partition).send().expect(400);
        assert!(reply.text().contains("data-partition-id"), "{partition}");
    }
}

#[test]
fn the_partition_the_token_the_rights_and_the_body_are_checked_in_that_order() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let user = platform.token("ana");
    platform.add_member(&user, PARTITION, "ana", &["users"]);
    let put = || sidecar.call_on("PUT", "ana").body("not JSON");
    put().send().expect(400);
    put().partition(PARTITION).send().expect(401);
    put().partition(PARTITION).bearer(&user).send().expect(403);
    put()
        .partition(PARTITION)
        .bearer(&platform.admin_token)
        .send()
        .expect(422);
}

#[test]
fn another_method_is_405_with_those_allowed() {
    let sidecar = Platform::start().settings().start();
    assert_eq!(
        sidecar
            .call("PUT", USER_PATH)
            .send()
            .expect(405)
            .header("allow"),
        "GET"
    );
    assert_eq!(
        sidecar
            .as_admin("POST", "ana")
            .send()
            .expect(405)
            .header("allow"),
        "GET, PUT, PATCH, DELETE"
    );
}

#[test]
fn only_a_missing_record_has_the_no_record_code() {
    let sidecar = Platform::start().settings().start();
    let reply = sidecar
        .call("GET", "/api/policy/v1/policies")
        .send()
        .expect(404)
        .json();
    assert!(
        reply["detail"]
            .as_str()
            .unwrap()
            .contains("SIDECAR_UPSTREAM_URL")
    );
    assert_eq!(reply.get("code"), None);
    for off in ["false", "FALSE", "0", "no", "Off\n"] {
        let sidecar = Settings::new("any")
            .set("ENABLE_USER_API_SUPPORT", off)
            .start();
        assert_eq!(sidecar.read_own("any").expect(404).json().get("code"), None);
        assert_eq!(
            sidecar.put("ana", BODY).expect(404).json().get("code"),
            None
        );
    }
}

#[test]
fn the_correlation_id_is_the_callers_or_a_new_one() {
    let sidecar = Platform::start().settings().start();
    let id_for = |id: &str| {
        sidecar
            .call("GET", USER_PATH)
            .header("correlation-id", id)
            .send()
            .header("correlation-id")
            .to_owned()
    };
    assert_eq!(id_for("order 66"), "order 66");
    assert_eq!(id_for(&"c".repeat(256)).len(), 256);
    let new = [id_for(""), id_for(&"c".repeat(257)), id_for("ø")];
    assert!(
        new.iter().all(|id| uuid::Uuid::try_parse(id).is_ok()),
        "{new:?}"
    );
    assert_ne!(new[0], new[1]);
}

//! What each role may do on each route, and the limits on members of override groups.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{ANA, lasting, named, names, set, suspension};
use crate::{policies::TRANSLATE_PATH, support::*};

const GROUPS: &str = "travel.desk=country_code, compliance=suspended+clearance";

fn member(platform: &Platform, user: &str, groups: &[&str]) -> String {
    let token = platform.token(user);
    platform.add_member(&token, PARTITION, user, groups);
    token
}

#[test]
fn each_role_is_held_to_each_route() {
    const NO: u16 = 403;
    // The columns are a user with no group, a reader, an auditor, the travel desk and an admin.
    let table = [
        ("GET /user", [NO, 200, NO, NO, 200]),
        ("POST /translate", [NO, 200, NO, NO, 200]),
        ("GET /user/{user_id}", [NO, NO, 200, 200, 200]),
        ("GET /user/{user_id}/overrides", [NO, NO, 200, 200, 200]),
        ("GET /users/schema", [NO, NO, 200, 200, 200]),
        ("GET /users", [NO, NO, 200, NO, 200]),
        ("GET /users/overrides", [NO, NO, 200, NO, 200]),
        (
            "PUT /user/{user_id}/overrides/{name}",
            [NO, NO, NO, 201, 201],
        ),
        (
            "DELETE /user/{user_id}/overrides/{name}",
            [NO, NO, NO, 200, 200],
        ),
        ("PUT /user/{user_id}", [NO, NO, NO, NO, 201]),
        ("PATCH /user/{user_id}", [NO, NO, NO, NO, 200]),
        ("DELETE /user/{user_id}", [NO, NO, NO, NO, 200]),
        ("POST /users", [NO, NO, NO, NO, 200]),
    ];
    let routes = table.map(|(route, _)| route.replace(' ', " /api/policy/v1"));
    let documented = openapi::operations().into_iter();
    let documented = documented.map(|(method, path)| format!("{method} {path}"));
    assert_eq!(BTreeSet::from(routes.clone()), documented.collect());

    let (platform, schema) = (Platform::start(), crate::managing::schema::documented());
    let answer = json!({"query": {"match_all": {}}, "result": {"match_all": {}}});
    let upstream_and_opa = Mock::start(None, move |_| json_response(200, &answer));
    let sidecar = platform
        .settings()
        .set("SIDECAR_READER_GROUPS", "readers")
        .set("SIDECAR_AUDITOR_GROUPS", "others,auditors")
        .set("SIDECAR_OVERRIDE_GROUPS", GROUPS)
        .set("SIDECAR_SCHEMA_FILE", schema.path())
        .set("SIDECAR_UPSTREAM_URL", &upstream_and_opa.url)
        .set("SIDECAR_OPA_URL", &upstream_and_opa.url)
        .set("SIDECAR_SEARCH_RULE", "searchfilter.clause")
        .start();
    let groups = ["users", "readers", "auditors", "travel.desk", ADMIN_GROUP];
    let tokens = groups.map(|group| {
        sidecar.put_country(group, "NO");
        let token = member(&platform, group, &[group]);
        platform.add_member(&token, "other", group, &["users"]);
        token
    });
    let state = || {
        let mut record = sidecar.get(ANA).expect(200).json();
        record["ttl"].take();
        record
    };

    for (route, (_, statuses)) in routes.iter().zip(table) {
        let (method, path) = route.split_once(' ').unwrap();
        let path = path.replace("{user_id}", ANA).replace("{name}", "trip");
        let body = match (method, &*path) {
            ("GET" | "DELETE", _) => String::new(),
            (_, USERS_PATH) => json!({"delete": [ANA]}).to_string(),
            (_, TRANSLATE_PATH) => "{}".into(),
            _ => lasting(json!({"country_code": "US"})).to_string(),
        };
        let request = |partition| sidecar.call(method, &path).partition(partition).body(&body);
        for ((group, token), status) in groups.iter().zip(&tokens).zip(statuses) {
            sidecar.put_country(ANA, "NO");
            set(&sidecar, "trip", lasting(json!({"country_code": "FR"}))).expect(201);
            let before = state();
            request(PARTITION).send().expect(401);
            request("other").bearer(token).send().expect(NO);
            let reply = request(PARTITION).bearer(token).send();
            assert_eq!(reply.status, status, "{route} as {group}: {}", reply.text());
            if status == NO {
                assert_eq!(state(), before, "{route} as {group}");
            }
        }
    }
}

#[test]
fn an_override_group_changes_only_its_own_attributes() {
    let platform = Platform::start();
    let settings = platform.settings();
    let sidecar = settings.set("SIDECAR_OVERRIDE_GROUPS", GROUPS).start();
    let travel = member(&platform, "travel", &["travel.desk"]);
    let both = member(&platform, "both", &["travel.desk", "compliance"]);
    let send = |token: &str, method, name: &str, detail: Value| {
        let request = sidecar.call_on(method, &named(ANA, name)).bearer(token);
        let body = lasting(detail).to_string();
        request.partition(PARTITION).body(body).send()
    };
    let france = json!({"country_code": "FR"});
    let mixed = json!({"country_code": "FR", "clearance": 5});
    for detail in [
        json!({"clearance": 5}),
        json!({"suspended": null}),
        mixed.clone(),
    ] {
        send(&travel, "PUT", "trip", detail.clone()).expect(403);
        send(&travel, "PUT", "trip?dry_run=true", detail).expect(403);
    }
    assert_eq!(names(&sidecar), json!([]));

    set(&sidecar, "hold", suspension()).expect(201);
    send(&both, "PUT", "mixed", mixed).expect(201);
    for name in ["hold", "mixed"] {
        send(&travel, "PUT", name, france.clone()).expect(403);
        send(&travel, "DELETE", name, json!({})).expect(403);
    }
    assert_eq!(names(&sidecar), json!(["hold", "mixed"]));

    // The attributes decide, whoever set the override.
    send(&both, "PUT", "mixed", france).expect(201);
    let replaced = send(&travel, "PUT", "mixed", json!({"country_code": null})).expect(201);
    assert_eq!(replaced.json()["override"]["set_by"], "travel");
    send(&both, "DELETE", "hold", json!({})).expect(200);
}

#[test]
fn only_an_admin_changes_their_own_overrides() {
    let platform = Platform::start();
    let token = member(&platform, "Ana@Example.com", &["compliance"]);
    let settings = platform.settings().set("SIDECAR_OVERRIDE_GROUPS", GROUPS);
    // With no issuer, the caller's id comes from Entitlements.
    let without_issuer = settings
        .clone()
        .set("SIDECAR_OIDC_ISSUERS", "")
        .set("SIDECAR_OIDC_AUDIENCES", "")
        .set("SIDECAR_USER_ID_CLAIMS", "");
    for sidecar in [settings.start(), without_issuer.start()] {
        set(&sidecar, "hold", suspension()).expect(201);
        for id in [ANA, "ANA@example.com", "%61na%40example.com"] {
            for (method, name) in [("PUT", "grant"), ("PUT", "hold"), ("DELETE", "hold")] {
                let request = sidecar.call_on(method, &named(id, name)).bearer(&token);
                let body = lasting(json!({"clearance": 5})).to_string();
                let reply = request.partition(PARTITION).body(body).send().expect(403);
                assert!(reply.text().contains("their own"), "{}", reply.text());
            }
        }
        assert_eq!(names(&sidecar), json!(["hold"]));
        let own = sidecar.put(&named(ADMIN, "hold"), suspension().to_string());
        own.expect(201);
    }
}

#[test]
fn check_names_the_roles_and_a_malformed_setting_stops_start_up() {
    let platform = Platform::start();
    let settings = platform
        .settings()
        .set("SIDECAR_AUDITOR_GROUPS", "auditors")
        .set("SIDECAR_OVERRIDE_GROUPS", GROUPS);
    let token = member(&platform, ANA, &["auditors", "compliance"]);
    let roles = [
        "not an admin",
        "an auditor of osdu",
        r#"["suspended", "clearance"]"#,
    ];
    assert_output(check_token(&settings, &token), 0, &roles);

    for value in [
        "desk", "desk=", "=a", "desk=*", "desk=a,b", "desk=a+", "a=b c=d",
    ] {
        let settings = settings.clone().set("SIDECAR_OVERRIDE_GROUPS", value);
        assert_output(settings.run("serve", &[]), 1, &["SIDECAR_OVERRIDE_GROUPS"]);
    }
}

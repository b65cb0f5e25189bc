//! What `policy explain` and `policy preview` make of overrides, and of `--at`.

use super::*;

impl Author {
    /// Returns the user's verdict, on which `explain` and `preview` must agree.
    fn verdict(&self, user: &str, flags: &str) -> Value {
        let explained = self.run(&format!("explain {user} policies{flags}")).json();
        let preview = self.run(&format!("preview policies{flags}")).json();
        let mut users = preview["users"].as_array().unwrap().iter();
        let previewed = users.find(|it| it["user_id"] == user).unwrap();
        assert_eq!(explained["verdict"], previewed["verdict"]);
        explained["verdict"].clone()
    }
}

#[test]
fn the_overrides_that_are_active_at_the_time_count() {
    let author = Author::start(OpaVersion::V1);
    author.users("put ana country_code=US --ttl 1d");
    author.users("put bo country_code=US --ttl 30d");
    author.users("override set ana hold suspended:bool=true --until 2d");
    author.users("override set ana trip country_code=NO --from 5d --until 1d");
    for (flags, verdict) in [
        ("", "refused"),
        (" --at 3d", "allowed"),
        (" --at 5d12h", "refused"),
        (" --at 7d", "allowed"),
    ] {
        assert_eq!(author.verdict("ana", flags), verdict, "{flags}");
    }
    let explained = author.run("explain ana policies").json();
    assert_eq!(explained["user_detail"], json!({"country_code": "US"}));
    assert_eq!(explained["effective"]["suspended"], true);
    assert_eq!(explained["overrides"][1]["name"], "trip");

    author
        .run("explain ana policies --at 3d")
        .notes(&["expires before"]);
    assert_eq!(author.run("explain bo policies --at 3d").ok().stderr, "");
    author
        .run("preview policies --at 3d")
        .notes(&["1 user would have no record"]);
    for command in ["explain ana", "preview"] {
        author
            .run(&format!("{command} policies --at 2020-03-03"))
            .fails_with(&["users history"]);
    }
    author.users("delete ana");
    let explained = author.run("explain ana policies").json();
    assert!(explained["effective"].is_null() && explained["overrides"][1].is_object());
}

#[test]
fn the_rule_reads_the_time_of_at_from_its_clock() {
    on_both_opas(|version| {
        let author = Author::start(version);
        author.write_rule(
            "default allow := false\nallow if time.now_ns() < time.parse_rfc3339_ns(user.last)",
        );
        author.users("put ana last:text=2130-01-01T00:00:00Z");
        assert_eq!(author.verdict("ana", ""), "allowed");
        assert_eq!(
            author.verdict("ana", " --at 2129-12-31T23:59:59Z"),
            "allowed"
        );
        assert_eq!(author.verdict("ana", " --at 2130-01-01"), "refused");
    });
}

#[test]
fn an_auditor_can_explain_and_preview_with_a_token_command() {
    let author = Author::start_with(OpaVersion::V1, TENANT, |settings| {
        settings.set("SIDECAR_AUDITOR_GROUPS", "users.auditors")
    });
    author.init("policies");
    author.users("put ana country_code=US");
    author.users("override set ana hold suspended:bool=true");
    let token = author.platform.token("eve");
    author
        .platform
        .add_member(&token, TENANT, "eve", &["users.auditors"]);
    author.write("auditor.txt", token);
    author.write("token.txt", "");
    assert_eq!(
        author.verdict("ana", " --token-command cat<auditor.txt"),
        "refused"
    );
}

#[test]
fn unreadable_overrides_fail_only_their_user() {
    let author = Author::start(OpaVersion::V1);
    let server = Mock::start(None, |request| {
        let user = |id| json!({"user_id": id, "user_detail": {"country_code": "US"}, "ttl": 60});
        match request.uri().path().strip_prefix(USERS_PATH) {
            Some("") => json_response(
                200,
                &json!({"users": [user("ana"), user("bo")], "count": 2}),
            ),
            Some("/overrides") => json_response(
                200,
                &json!({"overrides": [{"user_id": "ana", "error": "it is damaged"}], "count": 1}),
            ),
            _ => json_response(404, &json!({})),
        }
    });
    let preview = author
        .run(&format!("preview policies --url {}", server.url))
        .json();
    assert_eq!(preview["users"][1]["verdict"], "allowed");
    assert_ne!(preview["users"][0]["verdict"], "allowed");
}

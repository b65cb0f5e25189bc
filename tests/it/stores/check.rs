//! The `check` command names each problem with a store, and following its advice fixes it.

use super::{dynamodb::failing_with, logins::documented_rights, *};

/// Returns the exit code and the output, with each finding and its advice joined on one line.
fn check(settings: &Settings) -> (i32, String) {
    let (code, output) = settings.run("check", &[]);
    (code, output.replace("\n       ", " "))
}

/// Runs `check`, and returns the line that starts with `verdict` and contains every part.
#[track_caller]
pub(super) fn assert_finds(settings: &Settings, verdict: &str, parts: &[&str]) -> String {
    let (code, output) = check(settings);
    assert_eq!(code, i32::from(verdict == "FAULT"), "{output}");
    let matches =
        |line: &&str| line.starts_with(verdict) && parts.iter().all(|part| line.contains(part));
    output
        .lines()
        .find(matches)
        .unwrap_or_else(|| panic!("no {verdict} with {parts:?} in:\n{output}"))
        .into()
}

#[track_caller]
pub(super) fn assert_clean(settings: &Settings) {
    let (code, output) = check(settings);
    assert!(
        code == 0 && output.lines().all(|line| line.starts_with("ok")),
        "{output}"
    );
}

#[test]
fn an_unreachable_store_is_a_fault() {
    let platform = Platform::start();
    let port = free_port();
    for url in [
        "redis://HOST",
        "redis-cluster://HOST",
        "redis-sentinel://HOST?sentinelServiceName=main",
    ] {
        let host = format!("127.0.0.1:{port}");
        assert_finds(
            &platform.settings().on(&url.replace("HOST", &host)),
            "FAULT",
            &[&host, "NetworkPolicy"],
        );
    }
    assert_finds(
        &platform
            .settings()
            .on_dynamodb(&format!("http://127.0.0.1:{port}")),
        "FAULT",
        &["AWS_ENDPOINT_URL"],
    );
}

#[test]
fn an_unresponsive_redis_is_a_fault() {
    let platform = Platform::start();
    let redis = Redis::start();
    redis.process.signal(Signal::STOP);
    assert_finds(
        &platform
            .settings()
            .on(&redis.url())
            .set("SIDECAR_TIMEOUT", "300ms"),
        "FAULT",
        &["store", "firewall"],
    );
}

#[test]
fn an_unresponsive_dynamodb_is_not_reported_as_a_bad_url() {
    let platform = Platform::start();
    let unresponsive = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}", unresponsive.local_addr().unwrap());
    let settings = platform.settings().on_dynamodb(&endpoint);
    // `check` waits three times this, and the SDK would call an upload stalled after six seconds.
    let settings = settings.set("SIDECAR_TIMEOUT", "3s");
    let finding = assert_finds(&settings, "FAULT", &["store", "firewall"]);
    assert!(!finding.contains("valid URL"), "{finding}");
}

#[test]
fn the_advice_for_an_unresponsive_sts_mentions_sts() {
    let platform = Platform::start();
    let dynamodb = DynamoDb::start();
    let unresponsive = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let sts = format!("http://{}", unresponsive.local_addr().unwrap());
    let settings = platform.settings().on_dynamodb(&dynamodb.endpoint());
    let settings = settings.set("SIDECAR_TIMEOUT", "300ms");
    assert_finds(&settings.assuming_a_role(&sts), "FAULT", &["store", "STS"]);
}

#[test]
fn an_untrusted_certificate_is_fixed_by_the_ca_file() {
    let platform = Platform::start();
    let authority = CertificateAuthority::new();
    let dynamodb = DynamoDb::start();
    let certificate = authority.issue();
    let (_redis, url) = Redis::start_with_tls(&certificate);
    let relay = Relay::start(dynamodb.port, Some(&certificate));
    for settings in [
        platform.settings().on(&url),
        platform.settings().on_dynamodb(&relay.url("https")),
    ] {
        assert_finds(&settings, "FAULT", &["store", "SIDECAR_CA_FILE"]);
        assert_clean(&settings.set("SIDECAR_CA_FILE", &authority.file));
    }
    assert_finds(
        &platform.settings().on(&url.replace("rediss", "redis")),
        "FAULT",
        &["rediss://"],
    );
}

#[test]
fn a_wrong_or_missing_password_is_a_fault() {
    let platform = Platform::start();
    let redis = Redis::start_with(&["--requirepass", "open-sesame"]);
    let with = |login: &str| {
        platform
            .settings()
            .on(&format!("redis://{login}{}", redis.address()))
    };
    for login in ["", ":open-barley@", "nobody:open-sesame@"] {
        let finding = assert_finds(&with(login), "FAULT", &["SIDECAR_STORE_PASSWORD_FILE"]);
        assert!(!finding.contains("open-"), "{finding}");
    }
    assert_clean(&with(":open-sesame@"));
}

#[test]
fn the_advised_permissions_are_enough_and_match_the_docs() {
    let platform = Platform::start();
    let redis = Redis::start();
    let settings = platform
        .settings()
        .on(&format!("redis://sidecar:secret@{}/1", redis.address()));
    let grant_as_advised = |settings: &Settings| {
        redis.ok("ACL SETUSER sidecar reset on >secret +info");
        let finding = assert_finds(settings, "FAULT", &["'select'", "Grant"]);
        let words = finding
            .split_whitespace()
            .map(|word| word.trim_end_matches([';', '.']));
        let rights = words
            .filter(|word| word.starts_with(['~', '+']))
            .collect::<Vec<_>>()
            .join(" ");
        redis.ok(&format!("ACL SETUSER sidecar {rights}"));
        for right in ["+scan", "+eval"] {
            assert_finds(settings, "warn", &[&format!("grant {right}")]);
            redis.ok(&format!("ACL SETUSER sidecar {right}"));
        }
        assert_clean(settings);
        rights
    };
    let documented = ["Every layout", "A database other than 0", "Cluster"].map(documented_rights);
    assert_eq!(grant_as_advised(&settings), documented.join(" "));
    grant_as_advised(&settings.set("SIDECAR_KEY_PREFIX", "[test]"));
}

#[test]
fn an_eviction_policy_is_a_fault_once_memory_is_limited() {
    let platform = Platform::start();
    let redis = Redis::start();
    let settings = platform.settings().on(&redis.url());
    redis.ok("CONFIG SET maxmemory-policy volatile-lru");
    assert_finds(&settings, "warn", &["volatile-lru", "noeviction"]);
    redis.ok("CONFIG SET maxmemory 100mb");
    assert_finds(&settings, "FAULT", &["volatile-lru", "noeviction"]);
    redis.ok("CONFIG SET maxmemory-policy noeviction");
    assert_clean(&settings);
    assert_eq!(redis.cli(&["DBSIZE"]), "0");
}

#[test]
fn a_missing_optional_command_is_a_warning() {
    let platform = Platform::start();
    for (missing, advice) in [
        ("CLIENT", "+client|tracking"),
        ("HELLO", "Redis 6"),
        ("INFO", "+info"),
    ] {
        let redis = Redis::start_without(&[missing]);
        assert_finds(&platform.settings().on(&redis.url()), "warn", &[advice]);
    }
}

#[test]
fn a_url_that_does_not_match_the_layout_is_a_fault() {
    let platform = Platform::start();
    let group = Sentinels::start();
    let cluster = Cluster::start();
    let plain = group.primary.address();
    let wrong = [
        group.sentinels[0].url(),
        group.url().replace("=main", "=other"),
        format!("redis-cluster://{plain}"),
        format!("redis-sentinel://{plain}?sentinelServiceName=main"),
    ];
    for url in wrong
        .into_iter()
        .chain(cluster.nodes.iter().map(Redis::url))
    {
        assert_finds(
            &platform.settings().on(&url),
            "FAULT",
            &["Match the scheme"],
        );
    }
    assert_finds(
        &platform.settings().on(&group.replica.url()),
        "FAULT",
        &["it is a replica", "primary"],
    );
    assert_clean(&platform.settings().on(&group.url()));
    assert_clean(&platform.settings().on(&cluster.url()));
}

#[test]
fn every_node_of_a_cluster_is_tried() {
    let platform = Platform::start();
    let cluster = Cluster::start();
    let used = cluster.owner_of("user-details::probe");
    let other = &cluster.nodes[(used + 1) % 3];
    other.ok("CONFIG SET requirepass secret");
    let settings = platform.settings().on(&format!(
        "redis-cluster://{}",
        cluster.nodes[used].address()
    ));
    assert_finds(&settings, "FAULT", &[&other.address(), "password"]);
}

#[test]
fn a_store_whose_commands_misbehave_is_a_fault() {
    let platform = Platform::start();
    for (command, replacement, finding) in [
        ("DEL", "EXISTS", "does not return what was written"),
        ("SET", "TOUCH", "is not one that Redis would send"),
    ] {
        let redis = Redis::start_with(&[
            "--rename-command",
            command,
            "",
            "--rename-command",
            replacement,
            command,
        ]);
        assert_finds(&platform.settings().on(&redis.url()), "FAULT", &[finding]);
    }
}

#[test]
fn too_few_replicas_are_fixed_by_adding_one() {
    let platform = Platform::start();
    let primary = Redis::start();
    let replica = Redis::start();
    let settings = platform.settings().on(&primary.url());
    primary.ok("CONFIG SET min-replicas-to-write 1");
    assert_finds(
        &settings,
        "FAULT",
        &["NOREPLICAS", "Bring the primary's replicas back"],
    );
    replica.ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
    write_by_hand(&primary, "US");
    assert_clean(&settings);
}

#[test]
fn a_cluster_that_is_down_is_fixed_as_advised() {
    let platform = Platform::start();
    let cluster = Cluster::start_unsharded();
    let node = &cluster.nodes[0];
    let settings = platform.settings().on(&cluster.url());
    let wait_for = |state| eventually(state, || node.cli(&["CLUSTER", "INFO"]).contains(state));
    node.ok("CLUSTER DELSLOTS 7");
    wait_for("cluster_state:fail");
    assert_finds(
        &settings,
        "FAULT",
        &["CLUSTERDOWN", "`redis-cli --cluster fix`"],
    );
    let mut fix = std::process::Command::new("sh");
    fix.args([
        "-c",
        "echo yes | redis-cli --cluster fix $0",
        &node.address(),
    ]);
    assert!(fix.output().unwrap().status.success());
    wait_for("cluster_state:ok");
    assert_clean(&settings);
}

#[test]
fn a_missing_table_or_ttl_setting_is_a_fault() {
    let platform = Platform::start();
    let dynamodb = DynamoDb::start_empty();
    let settings = platform.settings().on_dynamodb(&dynamodb.endpoint());
    assert_finds(
        &settings,
        "FAULT",
        &["ResourceNotFound", "create the table"],
    );
    dynamodb.create_table("pk");
    assert_finds(&settings, "FAULT", &["hash key id"]);
    dynamodb.run("DeleteTable", json!({}));
    dynamodb.create_table("id");
    assert_finds(
        &settings,
        "FAULT",
        &["update-time-to-live", "AttributeName=expires_at"],
    );
    dynamodb.enable_ttl("expires_at");
    assert_clean(&settings);
}

#[test]
fn each_dynamodb_error_has_its_advice() {
    let platform = Platform::start();
    for (code, advice) in [
        ("AccessDeniedException", "dynamodb:PutItem"),
        ("UnrecognizedClientException", "credentials"),
        ("ThrottlingException", "capacity"),
    ] {
        let mock = failing_with(400, code);
        assert_finds(
            &platform.settings().on_dynamodb(&mock.url),
            "FAULT",
            &[code, advice],
        );
    }
}

#[test]
fn a_refusal_by_kms_is_not_blamed_on_the_tables_permissions() {
    let platform = Platform::start();
    for (code, message) in [
        (
            "AccessDeniedException",
            "KMS key access denied error: secret",
        ),
        (
            "AccessDeniedException",
            "User: secret is not authorized to perform: kms:Decrypt",
        ),
        ("ValidationException", "KMS key disabled error: secret"),
    ] {
        let error = json!({"__type": code, "message": message});
        let mock = Mock::start(None, move |_| json_response(400, &error));
        let settings = platform.settings().on_dynamodb(&mock.url);
        let finding = assert_finds(&settings, "FAULT", &["kms:Decrypt", "enabled"]);
        assert!(
            !finding.contains("dynamodb:") && !finding.contains("secret"),
            "{finding}"
        );
    }
}

#[test]
fn a_rejected_password_gets_a_hint_about_its_likely_mistake() {
    let platform = Platform::start();
    let redis = Redis::start();
    redis.ok("CONFIG SET requirepass hunter2");
    let file = tempfile::NamedTempFile::new().unwrap();
    let settings = platform.settings().on(&redis.url());
    let from_file = settings
        .clone()
        .set("SIDECAR_STORE_PASSWORD_FILE", file.path());
    for (saved, words) in [
        ("hunter2 \n", "ends with a space"),
        ("hunter2\n \n", "more than one line"),
        ("\"hunter2\"", "quotes"),
        ("aHVudGVyMg==", "base64"),
        ("REDIS_PASSWORD=hunter2", "NAME="),
    ] {
        std::fs::write(&file, saved).unwrap();
        assert!(!assert_finds(&from_file, "FAULT", &[words]).contains("hunter2"));
    }
    for (login, words) in [
        ("hunter2@", "after a colon"),
        (":$PASSWORD@", "not expanded"),
    ] {
        let url = redis.url().replace("://", &format!("://{login}"));
        assert_finds(&settings.clone().on(&url), "FAULT", &[words]);
    }
}

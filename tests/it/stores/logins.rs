//! Logging in to Redis: with only the permissions that the docs list, and with rotating passwords.

use tempfile::NamedTempFile;

use super::*;

pub const PASSWORD: &str = "open-sesame";

/// Returns the ACL rules in one row of the permissions table in `docs/stores.md`.
pub fn documented_rights(row: &str) -> String {
    let page = std::fs::read_to_string(project_file("docs/stores.md")).unwrap();
    let rules = page.lines().find_map(|line| {
        line.strip_prefix(&format!("| {row} | `"))?
            .strip_suffix("` |")
    });
    rules.unwrap().replace("\\|", "|")
}

/// Creates or extends the user `sidecar`, with the rules from these rows of that table.
pub fn add_user(server: &Redis, rows: &[&str]) {
    let rights: Vec<_> = rows.iter().map(|row| documented_rights(row)).collect();
    server.ok(&format!(
        "ACL SETUSER sidecar on >{PASSWORD} {}",
        rights.join(" ")
    ));
}

pub fn with_login(url: &str, password: &str) -> String {
    url.replace("://", &format!("://sidecar:{password}@"))
}

#[track_caller]
fn assert_everything_works(sidecar: &Sidecar) {
    sidecar.wait_for_cache_mode("tracking");
    sidecar.put_country(USER, "US");
    assert_eq!(sidecar.get(USER).country(), "US");
    sidecar.delete(USER).expect(200);
    assert!(!all_output(sidecar).contains(PASSWORD));
}

fn verbose(platform: &Platform) -> Settings {
    platform.settings().set("SIDECAR_LOG_LEVEL", "trace")
}

#[test]
fn the_documented_rights_are_enough_for_one_server() {
    let platform = Platform::start();
    let redis = Redis::start();
    add_user(&redis, &["Every layout", "A database other than 0"]);
    redis.ok("ACL SETUSER default off");
    assert_everything_works(
        &verbose(&platform)
            .on(&with_login(&(redis.url() + "/2"), PASSWORD))
            .start(),
    );
}

#[test]
fn the_documented_rights_are_enough_for_a_cluster_while_a_slot_moves() {
    let platform = Platform::start();
    let cluster = Cluster::start();
    cluster
        .nodes
        .iter()
        .for_each(|node| add_user(node, &["Every layout", "Cluster"]));
    let key = stored_key(USER);
    cluster.begin_migration(&key, (cluster.owner_of(&key) + 1) % 3);
    cluster
        .nodes
        .iter()
        .for_each(|node| node.ok("ACL SETUSER default off"));
    assert_everything_works(
        &verbose(&platform)
            .on(&with_login(&cluster.url(), PASSWORD))
            .start(),
    );
}

#[test]
fn the_documented_rights_are_enough_for_sentinel() {
    let platform = Platform::start();
    let group = Sentinels::start();
    add_user(&group.primary, &["Every layout"]);
    for sentinel in &group.sentinels {
        add_user(sentinel, &["On the Sentinels"]);
        sentinel.ok("ACL SETUSER default off");
    }
    let without_sentinel_login = platform.settings().on(&with_login(&group.url(), PASSWORD));
    super::check::assert_finds(&without_sentinel_login, "FAULT", &["&sentinelPassword="]);
    let url = with_login(&group.url(), PASSWORD)
        + "&sentinelUsername=sidecar&sentinelPassword="
        + PASSWORD;
    assert_everything_works(&verbose(&platform).on(&url).start());
}

#[test]
fn a_password_needs_no_user_and_may_hold_any_character() {
    let platform = Platform::start();
    let redis = Redis::start_with(&["--requirepass", "p@ss/w+rd %#"]);
    assert_everything_works(
        &verbose(&platform)
            .on(&format!(
                "redis://:p%40ss%2Fw+rd%20%25%23@{}",
                redis.address()
            ))
            .start(),
    );
}

#[test]
fn a_password_file_rotates_with_no_restart() {
    let platform = Platform::start();
    let redis = Redis::start();
    let file = NamedTempFile::new().unwrap();
    add_user(&redis, &["Every layout"]);
    std::fs::write(&file, format!("{PASSWORD}\n")).unwrap();
    let url = format!("redis://sidecar@{}", redis.address());
    let sidecar = verbose(&platform)
        .on(&url)
        .set("SIDECAR_STORE_PASSWORD_FILE", file.path())
        .start();
    assert_everything_works(&sidecar);

    redis.ok(&format!("ACL SETUSER sidecar resetpass >{PASSWORD}-2"));
    redis.cli(&["CLIENT", "KILL", "USER", "sidecar"]);
    wait_for_store_error(&sidecar, "WRONGPASS");
    assert_all_refused(&sidecar);
    std::fs::write(&file, format!("{PASSWORD}-2\r\n")).unwrap();
    assert_everything_works(&sidecar);
}

#[test]
fn a_password_is_not_repeated_from_an_error_reply() {
    let platform = Platform::start();
    let redis = Redis::start_without(&["AUTH"]);
    let sidecar = verbose(&platform)
        .on(&with_login(&redis.url(), PASSWORD))
        .start();
    wait_for_store_error(&sidecar, "unknown command");
    assert!(!all_output(&sidecar).contains(PASSWORD));
}

//! The list has exactly the records of its partition, and is either complete or visibly cut short.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use serde_json::json;

use crate::support::*;

#[test]
fn other_prefixes_stay_out_even_if_ours_is_a_pattern() {
    let (platform, redis, dynamodb) = (Platform::start(), Redis::start(), DynamoDb::start());
    let prefixes = ["ab", "a*", "a[b]", "a?", r"a\b", "a[", "*", "ab:x"];
    for settings in [
        platform.settings().on(&redis.url()),
        platform.settings().on_dynamodb(&dynamodb.endpoint()),
    ] {
        let settings = settings.set("SIDECAR_KEY_PREFIX_VERBATIM", "true");
        let pods =
            prefixes.map(|prefix| settings.clone().set("SIDECAR_KEY_PREFIX", prefix).start());
        let users = numbered_users(pods.len());
        pods.iter()
            .zip(&users)
            .for_each(|(pod, user)| pod.put_country(user, "US"));
        for (pod, user) in pods.iter().zip(&users) {
            assert_eq!(pod.list().into_keys().collect::<Vec<_>>(), [user.as_str()]);
        }
    }
}

#[test]
fn a_million_foreign_keys_hide_no_record() {
    let (platform, redis) = (
        Platform::start(),
        Redis::start_with(&["--enable-debug-command", "yes"]),
    );
    redis.ok("DEBUG POPULATE 500000 sessions");
    redis.ok("DEBUG POPULATE 500000 user-details:other");
    let (sidecar, users) = (
        platform.settings().on(&redis.url()).start(),
        numbered_users(2500),
    );
    sidecar.put_many(&users, &json!({}));
    assert!(sidecar.list().keys().eq(&users));
}

#[test]
fn a_page_of_dynamodb_with_no_record_of_ours_does_not_end_the_list() {
    let (platform, dynamodb) = (Platform::start(), DynamoDb::start());
    for page in 0..120 {
        let item = |number| json!({"PutRequest": {"Item": {"id": {"S": format!("other:{page}:{number}")}}}});
        dynamodb.run(
            "BatchWriteItem",
            json!({"RequestItems": {TABLE: (0..25).map(item).collect::<Vec<_>>()}}),
        );
    }
    let (sidecar, users) = (
        platform
            .settings()
            .on_dynamodb(&dynamodb.endpoint())
            .start(),
        numbered_users(2),
    );
    sidecar.put_many(&users, &json!({}));
    assert!(sidecar.list().keys().eq(&users));
}

#[test]
fn an_unreadable_record_is_listed_with_its_reason_and_none_of_its_text() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let sidecar = platform.settings().on(&redis.url()).start();
    let good = "{\"v\":1,\"user_detail\":{\n\"by\":\"hand\"}}";
    for (user, value) in [
        ("garbled", "top-secret"),
        ("newer", r#"{"v":2}"#),
        ("Upper", good),
        ("good", good),
    ] {
        redis.cli(&["SET", &stored_key(user), value, "EX", "600"]);
    }
    redis.cli(&["SET", &stored_key("forever"), good]);
    redis.cli(&["HSET", &stored_key("hash"), "a", "top-secret"]);
    let list = sidecar.list();
    for (user, reason) in [
        ("garbled", "format 1"),
        ("newer", "format 2"),
        ("Upper", "lower case"),
        ("forever", "no expiry"),
        ("hash", "format 1"),
    ] {
        assert!(
            list[user]["error"].as_str().unwrap().contains(reason),
            "{list:?}"
        );
    }
    assert_eq!(list["good"]["user_detail"], json!({"by": "hand"}));
    assert!(!format!("{list:?}").contains("top-secret"));
}

/// A list that is not being read. It is larger than the socket buffers, so it stays in progress.
struct StalledList(TcpStream);

impl StalledList {
    fn fill(sidecar: &Sidecar) {
        sidecar.put_many(
            &numbered_users(150),
            &json!({"padding": "x".repeat(200_000)}),
        );
    }

    fn list(sidecar: &Sidecar, platform: &Platform) -> Self {
        let mut socket = TcpStream::connect(sidecar.local).unwrap();
        socket.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
        let token = &platform.admin_token;
        let head = format!(
            "GET {USERS_PATH} HTTP/1.1\r\nhost: a\r\nconnection: close\r\nauthorization: Bearer {token}\r\ndata-partition-id: {PARTITION}\r\n\r\n"
        );
        socket.write_all(head.as_bytes()).unwrap();
        let mut status = [0; 12];
        socket.read_exact(&mut status).unwrap();
        assert_eq!(&status, b"HTTP/1.1 200");
        Self(socket)
    }

    fn read_to_completion(mut self) -> bool {
        let mut rest = Vec::new();
        let _ = self.0.read_to_end(&mut rest);
        let end = String::from_utf8_lossy(&rest[rest.len() - 50..]);
        assert_eq!(
            end.contains(r#""count":150}"#),
            end.ends_with("\r\n0\r\n\r\n"),
            "{end}"
        );
        end.contains("count")
    }
}

/// Asserts that a list in progress during `disturb` is cut short, and that a later one is complete.
#[track_caller]
fn assert_cut_by(store_url: &str, disturb: impl FnOnce()) {
    let platform = Platform::start();
    let sidecar = platform.settings().on(store_url).start();
    StalledList::fill(&sidecar);
    let list = StalledList::list(&sidecar, &platform);
    disturb();
    assert!(!list.read_to_completion());
    assert_eq!(
        sidecar.process.logged("action", "list")[0]["outcome"],
        "unavailable"
    );
    eventually("a list is whole again", || {
        let list = sidecar.call_on_users("GET", "").try_send();
        list.is_ok_and(|list| list.status == 200 && entries_of(list).len() == 150)
    });
}

#[test]
fn a_lost_connection_cuts_the_list() {
    let redis = Redis::start();
    assert_cut_by(&redis.url(), || {
        drop(redis.cli(&["CLIENT", "KILL", "TYPE", "normal"]))
    });
}

#[test]
fn a_slot_that_moves_cuts_the_list() {
    let (cluster, key) = (Cluster::start(), stored_key("user0007"));
    assert_cut_by(&cluster.url(), || {
        let migration = cluster.begin_migration(&key, (cluster.owner_of(&key) + 1) % 3);
        cluster.move_keys(&migration);
        cluster.finish_migration(&migration);
    });
}

#[test]
fn a_clusters_failover_cuts_the_list() {
    let mut cluster = Cluster::start();
    let replica = cluster.add_replica_of(0);
    assert_cut_by(&cluster.url(), || {
        cluster.nodes[0].wait_for_replica(&cluster.nodes[replica]);
        cluster.take_over(replica);
        eventually("the old primary steps down", || {
            cluster.nodes[0].cli(&["ROLE"]).starts_with("slave")
        });
    });
}

#[test]
fn a_sentinels_failover_cuts_the_list() {
    let mut group = Sentinels::start();
    group.wait_until_replica_is_known();
    assert_cut_by(&group.url(), || {
        group.primary.wait_for_replica(&group.replica);
        group.fail_over();
        eventually("the sidecar leaves the old primary", || {
            !group.replica.cli(&["CLIENT", "LIST"]).contains("resp=3")
        });
    });
}

#[test]
fn no_list_begins_while_a_slot_is_migrating_or_at_one_node_of_a_cluster() {
    let (platform, cluster, key) = (Platform::start(), Cluster::start(), stored_key("a"));
    let refusal = |url: &str| {
        platform
            .settings()
            .on(url)
            .start()
            .call_on_users("GET", "")
            .send()
            .expect(503)
            .text()
    };
    assert!(refusal(&cluster.nodes[0].url()).contains("redis-cluster://"));
    cluster.begin_migration(&key, (cluster.owner_of(&key) + 1) % 3);
    assert!(refusal(&cluster.url()).contains("moving slots"));
}

#[test]
fn four_lists_run_at_once_and_hold_up_no_other_call() {
    let platform = Platform::start();
    let sidecar = platform.settings().set("SIDECAR_TIMEOUT", "5s").start();
    StalledList::fill(&sidecar);
    let mut lists: Vec<_> = (0..4)
        .map(|_| StalledList::list(&sidecar, &platform))
        .collect();
    assert!(
        sidecar
            .call_on_users("GET", "")
            .send()
            .expect(503)
            .text()
            .contains("too many")
    );
    sidecar.batch(json!({"delete": ["nobody"]})).expect(200);
    sidecar.get("user0001").expect(200);
    lists.pop();
    assert!(StalledList::list(&sidecar, &platform).read_to_completion());
    assert!(
        sidecar
            .process
            .logged("action", "list")
            .iter()
            .any(|line| line["outcome"] == "cancelled")
    );
}

//! Keeps writing and deleting during Redis failovers, and checks that with `SIDECAR_REPLICA_ACKS`
//! the new primary has every acknowledged change.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    thread::{scope, sleep},
    time::Duration,
};

use parking_lot::Mutex;

use super::workload::EndOnDrop;
use crate::{stores::country, support::*};

/// The braces are a hash tag, which keeps every record on one node of a Cluster.
const PREFIX: &str = "{failover}";
const PUT: usize = 0;
const DELETE: usize = 1;

/// The acknowledged writes and deletes. Each write is to a new user, so no later one hides a loss.
#[derive(Default)]
struct WriteLog {
    written: Mutex<VecDeque<String>>,
    deleted: Mutex<Vec<String>>,
    /// Each of these counts PUTs at index [`PUT`], and DELETEs at index [`DELETE`].
    completed: [AtomicUsize; 2],
    acknowledged: [AtomicUsize; 2],
    is_over: AtomicBool,
}

impl WriteLog {
    /// Counts the response, pauses briefly, and returns whether the request was acknowledged.
    fn record(&self, kind: usize, response: TestResponse) -> bool {
        assert!(
            matches!(response.status, 200 | 201 | 404 | 503),
            "{}",
            response.text()
        );
        self.acknowledged[kind].fetch_add((response.status != 503).into(), SeqCst);
        self.completed[kind].fetch_add(1, SeqCst);
        sleep(Duration::from_millis(10 << kind));
        response.status != 503
    }

    fn keep_writing(&self, sidecar: &Sidecar) {
        for user in (0..)
            .map(|n| format!("user-{n}"))
            .take_while(|_| !self.is_over.load(SeqCst))
        {
            if self.record(PUT, sidecar.put(&user, country("US"))) {
                self.written.lock().push_back(user);
            }
        }
    }

    /// Retries each delete until it is acknowledged, as an admin app does.
    fn keep_deleting(&self, sidecar: &Sidecar) {
        let mut to_retry = None;
        while !self.is_over.load(SeqCst) {
            let user = to_retry.take().or_else(|| self.written.lock().pop_front());
            let user = user.unwrap_or("nobody".into());
            if self.record(DELETE, sidecar.delete(&user)) {
                self.deleted.lock().push(user);
            } else {
                to_retry = Some(user);
            }
        }
    }

    /// Waits for two more requests of each kind, because the first may have been sent earlier.
    fn wait_for_more(counts: &[AtomicUsize; 2]) {
        let wanted = counts.each_ref().map(|count| count.load(SeqCst) + 2);
        eventually("writes and deletes continue", || {
            counts
                .iter()
                .zip(wanted)
                .all(|(count, wanted)| count.load(SeqCst) >= wanted)
        });
    }
}

trait Replicated {
    fn url(&self) -> String;
    fn primary_and_replica(&self) -> [&Redis; 2];
    /// Fails over, and makes the old primary the replica.
    fn swap(&mut self);
}

impl Replicated for Sentinels {
    fn url(&self) -> String {
        self.url()
    }

    fn primary_and_replica(&self) -> [&Redis; 2] {
        [&self.primary, &self.replica]
    }

    fn swap(&mut self) {
        self.fail_over();
        self.attach_replica();
    }
}

/// A Cluster, and the indexes of one primary and of its replica among the nodes.
struct Shard(Cluster, [usize; 2]);

impl Shard {
    fn of(variant: &RedisVariant) -> Self {
        let mut cluster = Cluster::of(variant);
        let primary = cluster.owner_of(PREFIX);
        let replica = cluster.add_replica_of(primary);
        Self(cluster, [primary, replica])
    }
}

impl Replicated for Shard {
    fn url(&self) -> String {
        self.0.url()
    }

    fn primary_and_replica(&self) -> [&Redis; 2] {
        self.1.map(|node| &self.0.nodes[node])
    }

    fn swap(&mut self) {
        self.0.take_over(self.1[1]);
        self.1.reverse();
        let [primary, replica] = self.primary_and_replica();
        primary.wait_for_replica(replica);
    }
}

/// Fails over with the replica in sync, and back with it lagging. Returns the users whose
/// acknowledged write or delete is lost.
fn lost_in_failovers(store: &mut impl Replicated, acks: &str) -> Vec<String> {
    let platform = Platform::start();
    let log = &WriteLog::default();
    let settings = platform
        .settings()
        .on(&store.url())
        .set("SIDECAR_KEY_PREFIX", PREFIX)
        .set("SIDECAR_REPLICA_ACKS", acks)
        .set("SIDECAR_TIMEOUT", "600ms");
    let [writing, deleting] = [(); 2].map(|()| settings.start());
    store.primary_and_replica()[0].ok("FLUSHALL");
    scope(|threads| {
        let _end = EndOnDrop(&log.is_over);
        threads.spawn(|| log.keep_writing(&writing));
        threads.spawn(|| log.keep_deleting(&deleting));
        WriteLog::wait_for_more(&log.acknowledged);
        store.swap();
        WriteLog::wait_for_more(&log.acknowledged);

        let [primary, replica] = store.primary_and_replica();
        primary.cut_off(replica);
        WriteLog::wait_for_more(&log.completed);
        WriteLog::wait_for_more(&log.completed);
        store.swap();
        store.primary_and_replica()[0].cli(&["CONFIG", "SET", "masterauth", ""]);
        WriteLog::wait_for_more(&log.acknowledged);
    });
    let keys = store.primary_and_replica()[0].cli(&["KEYS", "*"]);
    let is_stored = |user: &String| {
        keys.lines()
            .any(|key| key == format!("{PREFIX}:{PARTITION}:{user}"))
    };
    let written = log.written.lock();
    let deleted = log.deleted.lock();
    let lost_writes = written.iter().filter(|user| !is_stored(user));
    lost_writes
        .chain(deleted.iter().filter(|user| is_stored(user)))
        .cloned()
        .collect()
}

fn only_acknowledgements_prevent_a_loss(mut store: impl Replicated) {
    assert_eq!(lost_in_failovers(&mut store, "1"), [""; 0]);
    assert_ne!(lost_in_failovers(&mut store, "0"), [""; 0]);
}

#[test]
fn redis_with_sentinel() {
    only_acknowledgements_prevent_a_loss(Sentinels::of(&RedisVariant::REDIS));
}

#[test]
fn valkey_with_sentinel() {
    only_acknowledgements_prevent_a_loss(Sentinels::of(&RedisVariant::VALKEY));
}

#[test]
fn redis_cluster() {
    only_acknowledgements_prevent_a_loss(Shard::of(&RedisVariant::REDIS));
}

#[test]
fn valkey_cluster() {
    only_acknowledgements_prevent_a_loss(Shard::of(&RedisVariant::VALKEY));
}

//! Writes and deletes that go on through failovers, and what the new primary has of them.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    thread::{scope, sleep},
    time::Duration,
};

use parking_lot::Mutex;

use super::workload::EndOnDrop;
use crate::{stores::country, support::*};

/// Its tag keeps every record on one node of a Cluster.
const PREFIX: &str = "{failover}";

/// Each write is to a new user, so that no later one hides a loss.
#[derive(Default)]
struct Ledger {
    written: Mutex<VecDeque<String>>,
    deleted: Mutex<Vec<String>>,
    /// Of PUTs, and of DELETEs.
    answered: [AtomicUsize; 2],
    acknowledged: [AtomicUsize; 2],
    is_over: AtomicBool,
}

impl Ledger {
    fn note(&self, kind: usize, answer: TestResponse) -> bool {
        assert!(
            matches!(answer.status, 200 | 201 | 404 | 503),
            "{}",
            answer.text()
        );
        self.acknowledged[kind].fetch_add((answer.status != 503).into(), SeqCst);
        self.answered[kind].fetch_add(1, SeqCst);
        sleep(Duration::from_millis(10 << kind));
        answer.status != 503
    }

    fn keep_writing(&self, sidecar: &Sidecar) {
        for user in (0..)
            .map(|n| format!("user-{n}"))
            .take_while(|_| !self.is_over.load(SeqCst))
        {
            if self.note(0, sidecar.put(&user, country("US"))) {
                self.written.lock().push_back(user);
            }
        }
    }

    /// Sends each again until it is acknowledged, as an admin app does.
    fn keep_deleting(&self, sidecar: &Sidecar) {
        let mut unsure = None;
        while !self.is_over.load(SeqCst) {
            let user = unsure.take().or_else(|| self.written.lock().pop_front());
            let user = user.unwrap_or("nobody".into());
            match self.note(1, sidecar.delete(&user)) {
                true => self.deleted.lock().push(user),
                false => unsure = Some(user),
            }
        }
    }

    /// The first may have begun earlier, so it waits for two more of each kind.
    fn wait_for_more(counts: &[AtomicUsize; 2]) {
        let wanted = counts.each_ref().map(|count| count.load(SeqCst) + 2);
        eventually("writes and deletes go on", || {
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
    /// The old primary becomes the replica.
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

/// The Cluster, and the places of one primary and of its replica.
struct Shard(Cluster, [usize; 2]);

impl Shard {
    fn of(flavour: &Flavour) -> Self {
        let mut cluster = Cluster::of(flavour);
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

/// Fails over with the replica in step, and back with it behind. Returns the users whose
/// acknowledged write or delete is lost.
fn lost_in_failovers(store: &mut impl Replicated, acks: &str) -> Vec<String> {
    let (platform, ledger) = (Platform::start(), &Ledger::default());
    let settings = (platform.settings().on(&store.url()))
        .set("SIDECAR_KEY_PREFIX", PREFIX)
        .set("SIDECAR_REPLICA_ACKS", acks)
        .set("SIDECAR_TIMEOUT", "600ms");
    let [writing, deleting] = [(); 2].map(|()| settings.start());
    store.primary_and_replica()[0].ok("FLUSHALL");
    scope(|threads| {
        let _end = EndOnDrop(&ledger.is_over);
        threads.spawn(|| ledger.keep_writing(&writing));
        threads.spawn(|| ledger.keep_deleting(&deleting));
        Ledger::wait_for_more(&ledger.acknowledged);
        store.swap();
        Ledger::wait_for_more(&ledger.acknowledged);

        let [primary, replica] = store.primary_and_replica();
        primary.cut_off(replica);
        Ledger::wait_for_more(&ledger.answered);
        Ledger::wait_for_more(&ledger.answered);
        store.swap();
        store.primary_and_replica()[0].cli(&["CONFIG", "SET", "masterauth", ""]);
        Ledger::wait_for_more(&ledger.acknowledged);
    });
    let keys = store.primary_and_replica()[0].cli(&["KEYS", "*"]);
    let is_held = |user: &String| {
        keys.lines()
            .any(|key| key == format!("{PREFIX}:{PARTITION}:{user}"))
    };
    let (written, deleted) = (ledger.written.lock(), ledger.deleted.lock());
    let lost_writes = written.iter().filter(|user| !is_held(user));
    lost_writes
        .chain(deleted.iter().filter(|user| is_held(user)))
        .cloned()
        .collect()
}

fn only_acknowledgements_prevent_a_loss(mut store: impl Replicated) {
    assert_eq!(lost_in_failovers(&mut store, "1"), [""; 0]);
    assert_ne!(lost_in_failovers(&mut store, "0"), [""; 0]);
}

#[test]
fn redis_with_sentinel() {
    only_acknowledgements_prevent_a_loss(Sentinels::of(&Flavour::REDIS));
}

#[test]
fn valkey_with_sentinel() {
    only_acknowledgements_prevent_a_loss(Sentinels::of(&Flavour::VALKEY));
}

#[test]
fn redis_cluster() {
    only_acknowledgements_prevent_a_loss(Shard::of(&Flavour::REDIS));
}

#[test]
fn valkey_cluster() {
    only_acknowledgements_prevent_a_loss(Shard::of(&Flavour::VALKEY));
}

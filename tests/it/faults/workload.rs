//! Threads that write and read three users' records and overrides through every pod, and record the
//! history of each.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    thread::{scope, sleep},
    time::{Duration, Instant},
};

use fastrand::Rng;
use parking_lot::{Mutex, RwLock};

use super::{
    MAX_STALENESS,
    changes::{Change, SHORT_TTL},
    history::{History, Read, Time, Write},
    overrides::{self, Origin},
};
use crate::{
    stores::{MARKER_KEY, overrides_key},
    support::*,
};

/// The number of writers for each record. The first is contended, and the others stay unchanged for
/// long enough that a stale copy is noticed.
const WRITERS: [usize; 3] = [3, 1, 1];

/// The number of reads in a burst, and the pause between bursts.
pub type Pace = (usize, Duration);

struct User {
    id: String,
    token: String,
    history: Mutex<History>,
    /// Only a read that finds the record says anything about the override.
    override_history: Mutex<History>,
}

/// Each has one history for each user.
pub struct Histories {
    pub records: Vec<History>,
    pub overrides: Vec<History>,
}

pub struct Workload<'a> {
    pods: &'a [Sidecar],
    users: [User; 3],
    began: Origin,
    values: AtomicU64,
    writing: RwLock<()>,
    is_over: AtomicBool,
}

/// Sets the flag that stops the threads, even if the test panics.
pub struct EndOnDrop<'a>(pub &'a AtomicBool);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

impl<'a> Workload<'a> {
    /// Runs during `scenario`, and returns the histories. The users are new each time,
    /// because a DELETE that got a 503 could explain any later 404.
    pub fn run(
        platform: &Platform,
        pods: &'a [Sidecar],
        pace: Pace,
        rng: &mut Rng,
        scenario: impl FnOnce(&Self),
    ) -> Histories {
        let user = |_| {
            let id = format!("user-{:016x}", rng.u64(..));
            User {
                token: platform.token(&id),
                id,
                history: Mutex::default(),
                override_history: Mutex::default(),
            }
        };
        let workload = Self {
            pods,
            users: WRITERS.map(user),
            began: Origin::now(),
            values: AtomicU64::new(0),
            writing: RwLock::new(()),
            is_over: AtomicBool::new(false),
        };
        workload.wiping(|| {});
        scope(|threads| {
            let (workload, _end) = (&workload, EndOnDrop(&workload.is_over));
            for (user, writers) in workload.users.iter().zip(WRITERS) {
                for pod in 0..pods.len() {
                    threads.spawn(move || workload.keep_reading(user, pod, pace));
                }
                for rng in (0..writers).map(|_| rng.fork()) {
                    threads.spawn(move || workload.keep_writing(user, rng));
                }
                let rng = rng.fork();
                threads.spawn(move || workload.keep_overriding(user, rng));
            }
            scenario(workload);
        });
        let users = workload.users.into_iter();
        let pairs = users.map(|it| (it.history.into_inner(), it.override_history.into_inner()));
        let (records, overrides) = pairs.unzip();
        Histories { records, overrides }
    }

    fn now(&self) -> Time {
        self.began.elapsed()
    }

    fn keep_reading(&self, user: &User, pod: usize, (burst, pause): Pace) {
        let request = request_head(&format!("GET {USER_PATH}"), &[&credentials(&user.token)]);
        let mut wire = RawConnection::connect(self.pods[pod].local);
        while !self.is_over.load(SeqCst) {
            for _ in 0..burst {
                let began = self.now();
                let response = wire.send(&request).message();
                let ended = self.now();
                let read = |value| Read {
                    pod,
                    value,
                    began,
                    ended,
                };
                match response.status() {
                    503 => user.history.lock().refused_reads += 1,
                    404 => user.history.lock().reads.push(read(None)),
                    _ => {
                        let attributes = response.expect(200).json()["user_detail"].take();
                        let [value, overridden] =
                            ["n", overrides::ATTRIBUTE].map(|name| attributes[name].as_u64());
                        user.override_history.lock().reads.push(read(overridden));
                        user.history.lock().reads.push(read(Some(value.unwrap())));
                    }
                }
            }
            sleep(pause);
        }
    }

    /// Writes come in pairs, so that the second races the cache misses that the first one causes.
    fn keep_writing(&self, user: &User, mut rng: Rng) {
        while !self.is_over.load(SeqCst) {
            self.write(user, &mut rng);
            sleep(Duration::from_millis(rng.u64(..60)));
            let ttl = self.write(user, &mut rng);
            let pause = match ttl {
                Some(SHORT_TTL) => Duration::from_millis(1200),
                _ => MAX_STALENESS.mul_f64(rng.f64() * 3.0),
            };
            self.pause(pause);
        }
    }

    fn keep_overriding(&self, user: &User, mut rng: Rng) {
        while !self.is_over.load(SeqCst) {
            let writing = self.writing.read();
            let number = self.values.fetch_add(1, SeqCst);
            let write =
                overrides::write_at_random(self.pods, &user.id, number, self.began, &mut rng);
            user.override_history.lock().writes.extend(write);
            drop(writing);
            self.pause(MAX_STALENESS.mul_f64(rng.f64() * 4.0));
        }
    }

    fn pause(&self, time: Duration) {
        let until = Instant::now() + time;
        while Instant::now() < until && !self.is_over.load(SeqCst) {
            sleep(Duration::from_millis(20));
        }
    }

    /// Returns the `ttl`, if the change named one.
    fn write(&self, user: &User, rng: &mut Rng) -> Option<u64> {
        let _writing = self.writing.read();
        let pod = rng.usize(..self.pods.len());
        let change = Change::at_random(self.values.fetch_add(1, SeqCst), rng);
        let write = change.send(&self.pods[pod], pod, &user.id, || self.now());
        user.history.lock().writes.extend(write);
        change.ttl
    }

    /// Returns the records' keys in the store, and then the two that one user's override needs.
    pub fn keys(&self) -> Vec<String> {
        let records = self.users.iter().map(|user| stored_key(&user.id));
        records
            .chain([overrides_key(&self.users[0].id), MARKER_KEY.into()])
            .collect()
    }

    /// Waits until, from now, every pod has served a read and each record has been written.
    pub fn wait_for_progress(&self) {
        let since = self.now();
        eventually("every pod reads and every record is written", || {
            self.users.iter().all(|user| {
                let History { writes, reads, .. } = &*user.history.lock();
                let has_read = |pod| {
                    let mut latest = reads.iter().rev().take_while(|read| read.ended > since);
                    latest.any(|read| read.pod == pod && read.began > since)
                };
                (0..self.pods.len()).all(has_read)
                    && writes
                        .iter()
                        .any(|write| write.began > since && write.acknowledged.is_some())
            })
        });
    }

    /// Runs `wipe`, and records it as a delete of every record and override.
    pub fn wiping(&self, wipe: impl FnOnce()) {
        let began = self.now();
        wipe();
        let write = Write {
            pod: None,
            value: None,
            dates: None,
            replaces: None,
            began,
            acknowledged: Some(self.now()),
        };
        for user in &self.users {
            user.history.lock().writes.push(write.clone());
            user.override_history.lock().writes.push(write.clone());
        }
    }

    /// Runs `work`, and records that it may have extended each TTL by as long as it took.
    pub fn extending_ttls(&self, work: impl FnOnce()) {
        let began = Instant::now();
        work();
        self.users
            .iter()
            .for_each(|user| user.history.lock().added_ttl += began.elapsed());
    }

    /// Pauses the writers during `work`, in which Redis itself could lose a write. Reads continue.
    pub fn without_writers(&self, work: impl FnOnce()) {
        let _held = self.writing.write();
        work();
    }
}

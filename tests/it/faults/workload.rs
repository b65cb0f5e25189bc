//! Threads that write and read three records through every pod, and record the history of each.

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
};
use crate::support::*;

/// The number of writers for each record. The first is contended, and the others stay unchanged for
/// long enough that a stale copy is noticed.
const WRITERS: [usize; 3] = [3, 1, 1];

/// The number of reads in a burst, and the pause between bursts.
pub type Pace = (usize, Duration);

struct User {
    id: String,
    token: String,
    history: Mutex<History>,
}

pub struct Workload<'a> {
    pods: &'a [Sidecar],
    users: [User; 3],
    began: Instant,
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
    /// Runs during `scenario`, and returns each record's history. The users are new each time,
    /// because a DELETE that got a 503 could explain any later 404.
    pub fn run(
        platform: &Platform,
        pods: &'a [Sidecar],
        pace: Pace,
        rng: &mut Rng,
        scenario: impl FnOnce(&Self),
    ) -> [History; 3] {
        let user = |_| {
            let id = format!("user-{:016x}", rng.u64(..));
            User {
                token: platform.token(&id),
                id,
                history: Mutex::default(),
            }
        };
        let workload = Self {
            pods,
            users: WRITERS.map(user),
            began: Instant::now(),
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
            }
            scenario(workload);
        });
        workload.users.map(|user| user.history.into_inner())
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
                let read = |value| Read {
                    pod,
                    value,
                    began,
                    ended: self.now(),
                };
                match response.status() {
                    503 => user.history.lock().refused_reads += 1,
                    404 => user.history.lock().reads.push(read(None)),
                    _ => {
                        let value = response.expect(200).json()["user_detail"]["n"].as_u64();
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
            let until = Instant::now() + pause;
            while Instant::now() < until && !self.is_over.load(SeqCst) {
                sleep(Duration::from_millis(20));
            }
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

    /// Returns the records' keys in the store.
    pub fn keys(&self) -> [String; 3] {
        self.users.each_ref().map(|user| stored_key(&user.id))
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

    /// Runs `wipe`, and records it as a delete of every record.
    pub fn wiping(&self, wipe: impl FnOnce()) {
        let began = self.now();
        wipe();
        let write = Write {
            pod: None,
            value: None,
            replaces: None,
            began,
            acknowledged: Some(self.now()),
        };
        self.users
            .iter()
            .for_each(|user| user.history.lock().writes.push(write.clone()));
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

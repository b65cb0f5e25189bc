//! Makes random changes on several pods, and compares their merged logs with what self-reads returned.

use std::{
    collections::BTreeMap,
    ops::Range,
    time::{Duration, Instant, SystemTime},
};

use fastrand::Rng;

use super::*;

const SEED: u64 = 7;
const KINDS: [&str; 7] = [
    "just started or ended",
    "plain",
    "overridden",
    "not started",
    "ended",
    "deleted",
    "expired",
];
const SAMPLES_OF_EACH_KIND: usize = 12;
const MIN_STEPS: usize = 250;
/// This covers Redis's rounding of an expiry to milliseconds.
const MARGIN: Duration = Duration::from_millis(10);

#[derive(Default)]
struct User {
    id: String,
    token: String,
    is_deleted: bool,
    /// The number of active overrides at the last read, if there has been no write since.
    active_at_last_read: Option<usize>,
    overrides: BTreeMap<&'static str, Range<SystemTime>>,
    /// Each holds a start, an end or an expiry. A read that overlaps one has two right answers.
    unclear: Vec<Range<SystemTime>>,
}

struct Sample {
    user: String,
    at: SystemTime,
    read: Value,
}

fn rfc3339(time: SystemTime) -> String {
    humantime::format_rfc3339_micros(time).to_string()
}

impl User {
    fn change(&mut self, pod: &Sidecar, rng: &mut Rng, step: usize) {
        let (id, began) = (&self.id, SystemTime::now());
        self.active_at_last_read = None;
        let ttl = rng.choice([1, 1, 600]).unwrap();
        let (name, attribute) = (
            rng.choice(["x", "y"]).unwrap(),
            rng.choice(["a", "b"]).unwrap(),
        );
        let override_path = format!("{id}/overrides/{name}");
        let mut body =
            json!({"user_detail": {attribute: step, "c": {attribute: step}}, "ttl": ttl});
        let entry = with(body.clone(), json!({"user_id": id}));
        let kind = if step == 0 { 0 } else { rng.u8(..11) };
        let start = began + Duration::from_millis(rng.choice([0, 0, 400]).unwrap());
        let dates = start..start + Duration::from_millis(rng.u64(200..1500));
        let response = match kind {
            0 | 1 => pod.put(id, body.to_string()),
            2 => pod.batch(json!({"users": [entry]})),
            3 => pod.batch(json!({"patch": [entry]})),
            4 => {
                body["ttl"] = Value::Null;
                pod.patch(id, body.to_string())
            }
            5 if rng.bool() => pod.delete(id),
            5 => pod.batch(json!({"delete": [id]})),
            6 => pod.delete(&override_path),
            _ => {
                let body = json!({"user_detail": {attribute: rng.bool().then(|| format!("o{step}"))},
                    "starts_at": rfc3339(dates.start), "expires_at": rfc3339(dates.end)});
                pod.put(&override_path, body.to_string())
            }
        };
        let (status, took) = (response.status, began.elapsed().unwrap());
        // On a slow machine an override may end before it arrives, which is a 422.
        let is_refused = status == 404 || (kind > 6 && [409, 422].contains(&status));
        assert!(status < 300 || is_refused, "{}", response.text());
        // A write that keeps the expiry measures it again, as exactly as its own duration allows.
        for range in self
            .unclear
            .iter_mut()
            .filter(|it| kind == 4 && it.end > began)
        {
            *range = range.start - took..range.end + took;
        }
        let around = |time, margin| time - margin..time + margin;
        match kind {
            _ if is_refused => {}
            0..=3 => {
                self.is_deleted = false;
                let expiry = began + Duration::from_secs(ttl);
                self.unclear.push(around(expiry, 2 * took + MARGIN));
            }
            4 => {}
            5 => self.is_deleted = true,
            6 => drop(self.overrides.remove(name)),
            _ => {
                self.unclear
                    .extend([dates.start, dates.end].map(|it| around(it, MARGIN)));
                self.overrides.insert(name, dates);
            }
        }
    }

    /// No write overlaps the read, because one thread makes both.
    fn sample(&mut self, pod: &Sidecar) -> Option<(&'static str, Sample)> {
        let at = SystemTime::now();
        let response = pod.read_own(&self.token);
        let ended = SystemTime::now();
        if self
            .unclear
            .iter()
            .any(|it| it.start < ended && at < it.end)
        {
            return None;
        }
        let mut dates = self.overrides.values();
        let active = dates.clone().filter(|it| it.contains(&at)).count();
        let earlier = self.active_at_last_read.replace(active);
        let kind = match response.status {
            404 if self.is_deleted => "deleted",
            404 => "expired",
            200 if earlier.is_some_and(|it| it != active) => "just started or ended",
            200 if active > 0 => "overridden",
            200 if dates.clone().any(|it| at < it.start) => "not started",
            200 if dates.next().is_some() => "ended",
            200 => "plain",
            _ => panic!("{}", response.text()),
        };
        let (user, read) = (self.id.clone(), response.json()["user_detail"].clone());
        Some((kind, Sample { user, at, read }))
    }
}

#[test]
fn the_merged_logs_agree_with_what_self_reads_returned() {
    let (platform, redis, mut rng) = (Platform::start(), Redis::start(), Rng::with_seed(SEED));
    let settings = platform.settings().on(&redis.url());
    let settings = settings
        .set("SIDECAR_AUDIT_VALUES", "*")
        .set("SIDECAR_MAX_STALENESS", "0s");
    let pods = [(); 3].map(|()| settings.start());
    let mut users = Vec::new();
    for id in numbered_users(16) {
        let token = platform.token(&id);
        let mut user = User {
            id,
            token,
            ..User::default()
        };
        user.change(&pods[0], &mut rng, 0);
        users.push(user);
    }

    let mut samples = BTreeMap::from(KINDS.map(|kind| (kind, Vec::new())));
    let began = Instant::now();
    for step in 1.. {
        // Some users change often, and others rarely enough for their records to expire.
        let busy = rng.usize(..users.len()).min(rng.usize(..users.len()));
        users[busy].change(&pods[rng.usize(..3)], &mut rng, step);
        for index in [busy, rng.usize(..users.len())] {
            // A user reads from one pod, so that what the pod remembers is put to the test.
            if let Some((kind, sample)) = users[index].sample(&pods[index % 3]) {
                samples.get_mut(kind).unwrap().push(sample);
            }
        }
        let scarce = samples.iter().find(|it| it.1.len() < SAMPLES_OF_EACH_KIND);
        if scarce.is_none() && step >= MIN_STEPS {
            break;
        }
        let scarce = scarce.map(|it| it.0);
        assert!(
            began.elapsed() < 3 * WAIT_LIMIT,
            "too few samples: {scarce:?}"
        );
    }

    let mut lines = Vec::new();
    for (number, pod) in pods.iter().enumerate() {
        pod.get("last");
        eventually("the last line", || {
            !pod.process.logged("user", "last").is_empty()
        });
        for line in pod.process.output().lines() {
            let copies = rng.usize(1..=2);
            lines.extend(vec![format!("[pod/opa-{number}/sidecar] {line}\n"); copies]);
        }
    }
    rng.shuffle(&mut lines);
    let log = lines.concat();
    for (kind, samples) in samples {
        for Sample { user, at, read } in rng.choose_multiple(samples, SAMPLES_OF_EACH_KIND) {
            let answer = history(&[&user, "--at", &rfc3339(at)], &log).json();
            let agrees = answer["state"] != "unknown" && answer["effective"] == read;
            assert!(agrees, "{kind}: read {read}, but {answer}");
        }
    }
}

//! Three sidecars that share one store, and the loop that injects faults and checks the history.

use std::{
    fmt::Debug,
    thread::sleep,
    time::{Duration, Instant},
};

use fastrand::Rng;

use super::{
    MAX_STALENESS, TIMEOUT,
    history::{History, Read, Violation},
    workload::{Histories, Pace, Workload},
};
use crate::support::*;

/// The light load suits a debug build that runs beside other tests. Long runs use the heavy one.
const LIGHT_LOAD: Pace = (1, Duration::from_millis(15));
const HEAVY_LOAD: Pace = (6, Duration::from_millis(4));

pub struct Fleet {
    pods: [Sidecar; 3],
    /// The cache mode that every pod must return to after a fault.
    cache_mode: &'static str,
    rng: Rng,
    platform: Platform,
}

fn env_number(variable: &str) -> Option<u64> {
    std::env::var(variable)
        .ok()
        .map(|text| text.parse().unwrap())
}

impl Fleet {
    /// `store` points the settings of the pod with that number at the store.
    pub fn start(cache_mode: &'static str, store: impl Fn(Settings, usize) -> Settings) -> Self {
        let platform = Platform::start();
        let settings = platform
            .settings()
            .set(
                "SIDECAR_MAX_STALENESS",
                format!("{}ms", MAX_STALENESS.as_millis()),
            )
            .set("SIDECAR_TIMEOUT", format!("{}ms", TIMEOUT.as_millis()));
        // Only one pod refreshes often, because a refresh would hide a missed invalidation.
        let tracked_ages = ["500ms", "60s", "60s"];
        let start = |pod: usize| {
            let settings = store(settings.clone(), pod);
            settings
                .set("SIDECAR_DEBUG_TRACKED_AGE", tracked_ages[pod])
                .start()
        };
        Self {
            pods: [0, 1, 2].map(start),
            cache_mode,
            rng: Rng::with_seed(env_number("FAULT_SEED").unwrap_or(1)),
            platform,
        }
    }

    /// Runs one fault under load, and waits for every pod to recover by itself.
    fn round(&mut self, fault: impl FnOnce(&Workload, &mut Rng)) -> Histories {
        let recover = |workload: &Workload| {
            self.pods
                .iter()
                .for_each(|pod| pod.wait_for_cache_mode(self.cache_mode));
            workload.wait_for_progress();
            self.pods
                .iter()
                .for_each(|pod| pod.wait_for_dependency("store", "up"));
        };
        let mut rng = self.rng.fork();
        let pace = env_number("FAULT_SECONDS").map_or(LIGHT_LOAD, |_| HEAVY_LOAD);
        Workload::run(
            &self.platform,
            &self.pods,
            pace,
            &mut self.rng,
            |workload| {
                recover(workload);
                fault(workload, &mut rng);
                recover(workload);
                // A cached copy that survived the fault counts as stale only after this long.
                sleep(MAX_STALENESS * 3 / 2);
            },
        )
    }

    /// Injects each fault once, and then more at random until `FAULT_SECONDS` have passed.
    pub fn survives<F: Copy + Debug>(
        mut self,
        faults: &[F],
        mut inject: impl FnMut(F, &Workload, &mut Rng),
    ) {
        let until = Instant::now() + Duration::from_secs(env_number("FAULT_SECONDS").unwrap_or(0));
        let mut rng = self.rng.fork();
        let more = std::iter::from_fn(|| rng.choice(faults).filter(|_| Instant::now() < until));
        let mut rounds = 0;
        let mut overridden = 0;
        let mut totals = [0; 4];
        for &fault in faults.iter().chain(more) {
            rounds += 1;
            let Histories { records, overrides } =
                self.round(|workload, rng| inject(fault, workload, rng));
            for history in &overrides {
                if let Some((violation, read)) = history.violations(MAX_STALENESS).first() {
                    panic!(
                        "an override is {violation:?} in round {rounds}, {fault:?}: {read:?} after {:#?}",
                        history.writes
                    );
                }
                overridden += history.reads.iter().filter_map(|it| it.value).count();
            }
            for history in records {
                if let Some((violation, read)) = history.violations(MAX_STALENESS).first() {
                    panic!(
                        "{violation:?} in round {rounds}, {fault:?}: {read:?} after {:#?}",
                        history.writes
                    );
                }
                if let Some(lost) = history.lost_updates().first() {
                    panic!(
                        "a lost update in round {rounds}, {fault:?}: {lost:?} after {:#?}",
                        history.writes
                    );
                }
                let writes = history.writes.iter().filter(|write| write.pod.is_some());
                let (acknowledged, refused): (Vec<_>, Vec<_>) =
                    writes.partition(|write| write.acknowledged.is_some());
                let counts = [
                    history.reads.len(),
                    history.refused_reads,
                    acknowledged.len(),
                    refused.len(),
                ];
                totals = std::array::from_fn(|i| totals[i] + counts[i]);
            }
        }
        let [reads, refused_reads, writes, refused_writes] = totals;
        let refreshes_on =
            |pod: &Sidecar| pod.metric(r#"renewals_total{dependency="store",outcome="ok"}"#);
        let refreshes: f64 = self.pods.iter().filter_map(refreshes_on).sum();
        assert!(refreshes > 0.0, "no background refresh ran");
        assert!(overridden > 0, "no read showed an override");
        println!(
            "{}: {rounds} faults, no violation; {reads} reads and {refused_reads} more with 503; \
             {writes} writes and {refused_writes} more with 503; {refreshes} refreshes; \
             {overridden} reads showed an override",
            std::thread::current().name().unwrap_or_default()
        );
    }

    /// Repeats a fault until the check has made each of these findings.
    pub fn assert_finds(mut self, wanted: &[Finding], mut inject: impl FnMut(&mut Rng)) {
        let mut missing = wanted.to_vec();
        eventually(&format!("the check finds {wanted:?}"), || {
            let histories = self.round(|_, rng| inject(rng));
            missing.retain(|finding| !finding.is_in(&histories));
            missing.is_empty()
        });
    }
}

/// What the check must find when a safeguard is off.
#[derive(Clone, Copy, Debug)]
pub enum Finding {
    StaleRecord,
    MissingOverride,
    /// An override showed after its removal or replacement.
    StaleOverride,
    OverrideOutsideDates,
}

impl Finding {
    fn is_in(self, Histories { records, overrides }: &Histories) -> bool {
        let has = |histories: &[History], wanted, matches: fn(&Read) -> bool| {
            let mut found = histories.iter().flat_map(|it| it.violations(MAX_STALENESS));
            found.any(|(violation, read)| violation == wanted && matches(read))
        };
        match self {
            Self::StaleRecord => has(records, Violation::Stale, |_| true),
            Self::MissingOverride => has(overrides, Violation::Stale, |it| it.value.is_none()),
            Self::StaleOverride => has(overrides, Violation::Stale, |it| it.value.is_some()),
            Self::OverrideOutsideDates => has(overrides, Violation::OutsideDates, |_| true),
        }
    }
}

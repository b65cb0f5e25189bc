//! Follows the primary that the Sentinels name.
//!
//! Each is asked on every beat, and the newest configuration wins. An old primary that is cut off
//! goes on calling itself primary, and so does a Sentinel that is cut off with it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{
    command::Command,
    dialer::Dialer,
    link::{Link, field},
    mandate::Mandate,
    primaries::Primaries,
    refusal::Refusal,
};
use crate::{
    config::{Address, Login},
    store::error::{Cause, Outage},
    task::Backoff,
};

/// Outlasts a Sentinel's restart, yet lets Sentinels that were rebuilt with lower epochs be believed.
const REMEMBER_VIEW: Duration = Duration::from_secs(30);

#[derive(Clone)]
struct View {
    primary: Address,
    epoch: u64,
    asked: Instant,
}

#[derive(Clone, Default)]
struct Report {
    view: Option<View>,
    failed: bool,
}

struct Council {
    primaries: Arc<Primaries>,
    mandate: Arc<Mandate>,
    dialer: Dialer,
    service: String,
    /// One for each Sentinel.
    reports: Mutex<Vec<Report>>,
}

pub(super) async fn follow(
    primaries: Arc<Primaries>,
    mandate: Arc<Mandate>,
    sentinels: Vec<Address>,
    service: String,
    login: Login,
) {
    let dialer = primaries.context.dialer.for_sentinels(login);
    let reports = Mutex::new(vec![Report::default(); sentinels.len()]);
    let council = Council {
        primaries,
        mandate,
        dialer,
        service,
        reports,
    };
    let each = sentinels
        .iter()
        .enumerate()
        .map(|(seat, address)| council.keep_asking(seat, address));
    futures_util::future::join_all(each).await;
}

impl Council {
    async fn keep_asking(&self, seat: usize, address: &Address) {
        let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(2));
        loop {
            if let Err(outage) = self.ask_while_there(seat, address, &mut backoff).await {
                tracing::debug!(cause = %outage, "a Sentinel did not answer");
                self.record_failure(seat, outage.at("Sentinel"));
                backoff.pause().await;
            }
        }
    }

    /// Ends well if the Sentinel's name comes to lead elsewhere.
    async fn ask_while_there(
        &self,
        seat: usize,
        address: &Address,
        backoff: &mut Backoff,
    ) -> Result<(), Outage> {
        let link = self.dialer.connect(address).await?;
        let asking = async {
            loop {
                let view = self.dialer.with_timeout(address, self.ask(&link)).await?;
                self.record(seat, view);
                backoff.reset();
                tokio::time::sleep(self.primaries.context.beat()).await;
            }
        };
        tokio::select! {
            failure = asking => failure,
            () = link.target.moved() => Ok(()),
        }
    }

    async fn ask(&self, link: &Link) -> Result<View, Outage> {
        let asked = Instant::now();
        let ask = |question| link.run_one(Command::new("SENTINEL", [question, &self.service]));
        // `master` has the epoch, but names the old primary until the end of a failover.
        let (details, named) =
            futures_util::future::join(ask("master"), ask("get-master-addr-by-name")).await;
        let named = named.map_err(|refusal| match refusal {
            Refusal::Other(outage) if outage.cause == Cause::Refused => {
                Outage::new(Cause::WrongLayout, outage)
            }
            refusal => refusal.into(),
        })?;
        let primary = named
            .convert::<(String, u16)>()
            .map(|(host, port)| Address { host, port });
        let primary = primary.map_err(|_| {
            Outage::new(
                Cause::WrongLayout,
                format_args!("it knows no service {:?}", self.service),
            )
            .at(link.address())
        })?;
        let epoch = details
            .ok()
            .and_then(|details| field(&details, "config-epoch")?.parse().ok());
        Ok(View {
            primary,
            epoch: epoch.unwrap_or(0),
            asked,
        })
    }

    fn record(&self, seat: usize, view: View) {
        let mut reports = self.reports.lock();
        reports[seat] = Report {
            view: Some(view.clone()),
            failed: false,
        };
        let views = reports
            .iter()
            .filter_map(|report| Some((report.view.as_ref()?, report.failed)));
        let recent = views.filter(|(view, _)| view.asked.elapsed() < REMEMBER_VIEW);
        if let Some((newest, _)) = recent.max_by_key(|(view, failed)| (view.epoch, !failed)) {
            self.primaries.set_only(newest.primary.clone());
            if newest.primary == view.primary {
                self.mandate
                    .renew(view.asked + self.primaries.context.mandate_life());
            }
        }
    }

    fn record_failure(&self, seat: usize, outage: Outage) {
        let mut reports = self.reports.lock();
        reports[seat].failed = true;
        if reports.iter().all(|report| report.failed) {
            if !self.mandate.holds(Instant::now()) {
                self.primaries.context.health.set_down(&outage);
            }
            self.mandate.cannot_renew(outage.clone());
            self.primaries.discovery_failed(outage);
        }
    }
}

//! Establishes that Entitlements verifies JWTs, before it is trusted to. Some deployments only
//! parse them, and leave the signature to a mesh that may be missing.
//!
//! The proof is that it accepts a token, rejects the same token with a broken signature, and then
//! accepts the token again. Without the last step, a forged token that expires between the first
//! two would be proof. Any other outcome proves nothing, and lets nobody in.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::client::{GroupsClient, GroupsRequest, Member, MemberResult};
use crate::{
    auth::{
        error::{BadToken, Error},
        jwt::Jwt,
        token::{Digest, Token, sha256},
    },
    cache::{self, Cache},
    config,
    ops::{Dependency, Metrics},
    outbound::Unreachable,
    record::UserId,
    task::SingleFlight,
};

/// How long after a failed check the next one may start.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
/// One rejection may be a stray one, or come from the only replica that verifies.
const REJECTIONS: usize = 8;
/// How long a check that did not pass is reported, if no later token of its kind repeats it.
const REPORT_TIME: Duration = Duration::from_secs(300);
const MAX_CHECKS_IN_FLIGHT: usize = 16;
const CACHE_BYTES: u64 = 64 << 10;

const REMEDY: &str = "Set SIDECAR_OIDC_ISSUERS so that the sidecar verifies tokens, or have \
    Entitlements or its mesh reject a wrong signature with 401. To accept the risk of forged \
    tokens instead, set SIDECAR_TRUST_UNVERIFIED_TOKENS=true.";

/// One of these serves every listener of the process.
pub struct SignatureCheck {
    /// The lock keeps `health` in step with the verdicts.
    verdicts: Mutex<Cache<TokenKind, Verdict>>,
    checks: SingleFlight<TokenKind, MemberResult>,
    health: Arc<Dependency>,
}

/// A proof covers only the tokens that Entitlements has no reason to treat differently.
#[derive(Clone, PartialEq, Eq, Hash)]
struct TokenKind {
    issuer: Digest,
    algorithm: Digest,
    /// If no claim names the user, Entitlements may have looked the token up as an opaque one. That
    /// says nothing about the tokens whose claims it believes.
    names_user: bool,
}

#[derive(Clone, Copy)]
enum Verdict {
    Passed(Instant),
    Failed(Instant),
    Inconclusive(Instant),
}

impl Verdict {
    fn is_recent_failure(self) -> bool {
        matches!(self, Self::Failed(time) if time.elapsed() < REPORT_TIME)
    }

    fn is_reported(self) -> bool {
        matches!(self, Self::Failed(time) | Self::Inconclusive(time) if time.elapsed() < REPORT_TIME)
    }
}

impl SignatureCheck {
    /// Its name in `/status`, the log and the metrics.
    pub const DEPENDENCY: &str = "entitlements_signatures";

    /// Returns `None` if the sidecar verifies tokens itself, or the operator accepts the risk.
    pub fn new(config: &config::UserApi, metrics: &Metrics) -> Option<Arc<Self>> {
        let is_needed = config.oidc.is_none() && !config.entitlements.trust_unverified_tokens;
        is_needed.then(|| {
            Arc::new(Self {
                verdicts: Mutex::new(cache::bounded(CACHE_BYTES, |_, _| 0)),
                checks: SingleFlight::new(Duration::MAX, MAX_CHECKS_IN_FLIGHT),
                health: metrics.dependency(Self::DEPENDENCY, &config.entitlements.url),
            })
        })
    }

    /// Returns the cause and the remedy, if a recent check did not pass.
    pub fn error(&self) -> Option<String> {
        self.health.error()
    }

    /// Whether a call with this token, begun at `began`, may have had to wait for a check.
    pub(super) fn may_have_delayed(&self, token: &Token, began: Instant) -> bool {
        let is_new = |(_, verdict)| matches!(verdict, Verdict::Passed(time) if time > began);
        (self.checks.in_flight() > 0 || self.verdicts.lock().iter().any(is_new))
            && Jwt::parse(token).is_ok()
    }

    /// Decides whether to believe `member`, the response to a request that was sent at `sent`.
    /// `None` means that it must be sent again, because the proof is newer than the response.
    pub(super) async fn confirm(
        self: &Arc<Self>,
        client: &Arc<GroupsClient>,
        request: &GroupsRequest,
        sent: Instant,
        member: Member,
    ) -> Result<Option<Member>, Error> {
        let Some((kind, position)) = inspect(&Token::new(request.token())?, &member) else {
            return Ok(Some(member));
        };
        let verdict = self.verdicts.lock().get(&kind);
        match verdict {
            Some(Verdict::Passed(time)) => {
                self.clear_old_report();
                return Ok((time <= sent).then_some(member));
            }
            Some(Verdict::Failed(time)) if time.elapsed() < RETRY_INTERVAL => {
                return Err(Error::EntitlementsUntrusted);
            }
            _ => {}
        }
        let mut is_own_check = false;
        let check = |_| {
            is_own_check = true;
            let (this, client) = (self.clone(), client.clone());
            let (kind, request) = (kind.clone(), request.clone());
            async move { this.run(&client, kind, &request, position).await }
        };
        let result = self.checks.share_with_callers(&kind, check, |_, _| {});
        match result.await.map_err(|_| Error::EntitlementsBeingTested)? {
            result if is_own_check => result.map(Some),
            Ok(_) => Ok(None),
            Err(_) => Err(Error::EntitlementsUntrusted),
        }
    }

    /// Makes the second and third steps of the proof, and returns the response to the third.
    async fn run(
        &self,
        client: &GroupsClient,
        kind: TokenKind,
        request: &GroupsRequest,
        position: usize,
    ) -> MemberResult {
        let inconclusive = |cause: Unreachable| {
            let cause = format!(
                "the check that Entitlements rejects a JWT with a broken signature has no result \
                ({cause}), so JWTs get 503. It is repeated with the next one. If this lasts:"
            );
            self.fail(&kind, Verdict::Inconclusive(Instant::now()), &cause)
        };
        let broken = (0..REJECTIONS).map(|_| request.with_changed_byte(position));
        let broken: Vec<_> = broken.collect::<Option<_>>().ok_or(BadToken::Malformed)?;
        let responses = join_all(broken.iter().map(|it| client.look_up_once(it))).await;
        if responses.iter().any(|it| matches!(it, Ok(Ok(_)))) {
            let cause = "Entitlements accepts a JWT with a broken signature, so anyone could \
                forge one, and JWTs get 503.";
            return Err(self.fail(&kind, Verdict::Failed(Instant::now()), cause));
        }
        if let Some(cause) = responses.into_iter().find_map(Result::err) {
            return Err(inconclusive(cause));
        }
        let member = client.look_up_once(request).await.map_err(inconclusive)??;
        let verdicts = self.verdicts.lock();
        verdicts.insert(kind, Verdict::Passed(Instant::now()));
        if !verdicts.iter().any(|(_, it)| it.is_reported()) {
            self.health.call_succeeded();
        }
        Ok(member)
    }

    fn fail(&self, kind: &TokenKind, verdict: Verdict, cause: &str) -> Error {
        let verdicts = self.verdicts.lock();
        // A new failure may mean that verification was turned off, so every proof is made again.
        if verdict.is_recent_failure() && !verdicts.iter().any(|(_, it)| it.is_recent_failure()) {
            verdicts.clear();
        }
        verdicts.insert(kind.clone(), verdict);
        self.health.call_failed(&format_args!("{cause} {REMEDY}"));
        Error::EntitlementsUntrusted
    }

    fn clear_old_report(&self) {
        let verdicts = self.verdicts.lock();
        if self.health.is_down() && !verdicts.iter().any(|(_, it)| it.is_reported()) {
            self.health.set_up();
        }
    }
}

/// Returns a JWT's kind, and where to break its signature. Returns `None` for an opaque token.
fn inspect(token: &Token, member: &Member) -> Option<(TokenKind, usize)> {
    let jwt = Jwt::parse(token).ok()?;
    let mut ids = jwt.claims.strings().filter_map(|it| UserId::new(it.1).ok());
    let kind = TokenKind {
        issuer: sha256(jwt.claims.issuer().unwrap_or_default().as_bytes()),
        algorithm: sha256(jwt.algorithm().as_bytes()),
        names_user: ids.any(|id| member.user.as_ref() == Some(&id)),
    };
    Some((kind, jwt.position_in_signature()))
}

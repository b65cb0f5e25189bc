//! Fetches one of an issuer's two documents, and stays away for as long as its server asks.

use std::time::{Duration, Instant, SystemTime};

use http::{
    HeaderMap, Uri,
    header::{LOCATION, RETRY_AFTER},
};
use parking_lot::Mutex;
use serde_json::value::RawValue;
use url::Url;

use crate::{
    auth::json,
    config,
    outbound::{Fetcher, Unreachable},
};

const MAX_BYTES: usize = 1 << 20;
const MAX_REDIRECTS: usize = 3;
/// One wrong header must not keep a new key away for a day.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

/// The members that are used of a discovery document or a key set.
#[derive(Default)]
pub(super) struct Document {
    pub issuer: Option<String>,
    pub jwks_uri: Option<String>,
    pub keys: Option<Box<RawValue>>,
}

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum NoDocument {
    #[error(transparent)]
    Unreachable(#[from] Unreachable),
    /// The server works, and has no such document.
    #[error("{0}")]
    Absent(String),
}

#[derive(Default)]
pub(super) struct Endpoint {
    /// The end of the pause that the server asked for, and the answer in which it did.
    pause: Mutex<Option<(Instant, Unreachable)>>,
}

impl Endpoint {
    pub fn refusal_in_force(&self) -> Option<Unreachable> {
        let (until, refusal) = self.pause.lock().clone()?;
        (Instant::now() < until).then_some(refusal)
    }

    pub async fn fetch(&self, fetcher: &Fetcher, url: &Uri) -> Result<Document, NoDocument> {
        match self.refusal_in_force() {
            Some(refusal) => Err(refusal.into()),
            None => Fetcher::with_timeout(self.ask(fetcher, url.clone())).await,
        }
    }

    async fn ask(&self, fetcher: &Fetcher, mut url: Uri) -> Result<Document, NoDocument> {
        for _ in 0..=MAX_REDIRECTS {
            let (head, body) = fetcher.get(&url, HeaderMap::new()).await?.into_parts();
            let header = |name| head.headers.get(name)?.to_str().ok();
            if let Some(location) = header(LOCATION).filter(|_| head.status.is_redirection()) {
                url = follow(&url, location)?;
                continue;
            }
            if head.status.is_success() {
                let answer = fetcher.read(body, MAX_BYTES).await?;
                let absent =
                    || NoDocument::Absent(format!("{url} did not answer with a JSON object"));
                return answer.parse(Document::parse).await.ok_or_else(absent);
            }
            let answered = format!("{url} answered {}", head.status);
            return Err(match header(RETRY_AFTER).and_then(pause_in) {
                Some(pause) => self.stay_away(pause, &answered).into(),
                None if matches!(head.status.as_u16(), 400 | 404) => NoDocument::Absent(answered),
                None => Unreachable(answered).into(),
            });
        }
        Err(Unreachable(format!(
            "more than {MAX_REDIRECTS} redirects, the last to {url}"
        ))
        .into())
    }

    fn stay_away(&self, pause: Duration, answered: &str) -> Unreachable {
        let seconds = pause.as_secs();
        let refusal = Unreachable(format!(
            "{answered}, so it is not asked again for {seconds} s"
        ));
        *self.pause.lock() = Some((Instant::now() + pause, refusal.clone()));
        refusal
    }
}

impl Document {
    fn parse(text: &[u8]) -> Option<Self> {
        let mut document = Self::default();
        json::for_members(text, |name, value| match name.as_str() {
            "issuer" => document.issuer = json::read(value),
            "jwks_uri" => document.jwks_uri = json::read(value),
            "keys" => document.keys = Some(value.to_owned()),
            _ => {}
        })?;
        Some(document)
    }
}

/// `Retry-After` is seconds or a date.
fn pause_in(retry_after: &str) -> Option<Duration> {
    let pause = match retry_after.parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => {
            let date = httpdate::parse_http_date(retry_after).ok()?;
            date.duration_since(SystemTime::now()).ok()?
        }
    };
    Some(pause.min(LONGEST_PAUSE))
}

/// Keys that were asked for over HTTPS never come over plain HTTP.
pub(super) fn follow(from: &Uri, link: &str) -> Result<Uri, Unreachable> {
    let joined = Url::parse(&from.to_string())
        .and_then(|from| from.join(link))
        .ok();
    joined
        .and_then(|url| config::parse::http_url(url.as_str()).ok())
        .filter(|to| to.scheme_str() == Some("https") || from.scheme_str() == Some("http"))
        .ok_or_else(|| {
            Unreachable(format!(
                "{from} points to {link:?}, which is not a URL as secure as its own"
            ))
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_is_seconds_or_a_date_and_five_minutes_at_most() {
        assert_eq!(pause_in("7"), Some(Duration::from_secs(7)));
        for long in ["18446744073709551615", "Fri, 31 Dec 9999 23:59:59 GMT"] {
            assert_eq!(pause_in(long), Some(LONGEST_PAUSE), "{long}");
        }
        for none in ["", "-1", "soon", "Sun, 06 Nov 1994 08:49:37 GMT"] {
            assert_eq!(pause_in(none), None, "{none}");
        }
    }
}

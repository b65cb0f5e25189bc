//! The connection on which a primary announces changed keys, and the lease that it upholds.
//!
//! It speaks RESP3 directly, because a lease needs every invalidation to be applied before any
//! heartbeat reply that followed it. fred hands invalidations to a lossy side channel, and drops
//! the one that `FLUSHALL` sends.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use redis_protocol::{
    codec::Resp3,
    resp3::types::{BytesFrame as Frame, Resp3Frame},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_util::codec::Framed;

use super::{Context, Dialer, Refusal, cluster, node::SETTLED};
use crate::{
    config::Address,
    store::{Cause, Lease, Outage, near::NearCache},
    task::Backoff,
};

/// Calls `publish` with each new lease, or with the reason that there is none.
pub(super) async fn keep_up(
    address: &Address,
    context: &Context,
    publish: impl Fn(Result<Arc<Lease>, Arc<str>>),
) -> Infallible {
    let Some(cache) = &context.cache else {
        return std::future::pending().await;
    };
    // Slow in the end, since a server that lacks tracking is asked for ever.
    let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(30));
    let mut announced = false;
    loop {
        let (began, mut leased) = (Instant::now(), false);
        let Err(outage) = track(address, context, cache, |lease| {
            if std::mem::take(&mut announced) {
                tracing::info!(%address, "Redis tracking is on again");
            }
            leased = true;
            publish(Ok(lease));
        })
        .await;
        publish(Err(outage.to_string().into()));
        if leased && began.elapsed() > SETTLED {
            backoff.reset();
        } else if !leased && !std::mem::replace(&mut announced, true) {
            tracing::warn!(cause = %outage, "no Redis tracking; cached records last for SIDECAR_MAX_STALENESS");
        }
        backoff.pause().await;
    }
}

async fn track(
    address: &Address,
    context: &Context,
    cache: &NearCache,
    mut publish: impl FnMut(Arc<Lease>),
) -> Result<Infallible, Outage> {
    let dialer = &context.dialer;
    let mut connection =
        Connection::open(address, dialer, &context.key_prefix, Some(cache)).await?;
    let mut term: Option<Term> = None;
    loop {
        let sent = Instant::now();
        let standing = dialer
            .within_timeout(address, connection.heartbeat())
            .await?;
        // The old term ends first, so that its flush takes nothing read under the new one.
        let continued = term.take().filter(|term| term.standing == standing);
        let is_new = continued.is_none();
        let term = term.insert(continued.unwrap_or_else(|| Term {
            lease: Arc::new(Lease::new()),
            standing,
            cache,
        }));
        term.lease.renew(sent + cache.bound);
        if is_new {
            publish(term.lease.clone());
        }
        if let Ok(unasked) =
            tokio::time::timeout_at((sent + context.beat).into(), connection.reply()).await
        {
            unasked?;
            return Err(Outage::new(Cause::Refused, "it sent a reply to no command").at(address));
        }
    }
}

/// Says whether a primary would track for us, or else why not.
pub async fn try_tracking(
    address: &Address,
    dialer: &Dialer,
    key_prefix: &str,
) -> Result<(), Outage> {
    let mut connection = Connection::open(address, dialer, key_prefix, None).await?;
    dialer
        .within_timeout(address, connection.heartbeat())
        .await
        .map(drop)
}

/// A lease, for as long as one connection and one standing last. Its end may have lost an
/// invalidation, so it empties the cache.
struct Term<'a> {
    lease: Arc<Lease>,
    standing: String,
    cache: &'a NearCache,
}

impl Drop for Term<'_> {
    fn drop(&mut self) {
        self.lease.revoke();
        self.cache.invalidate_all();
    }
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

struct Connection<'a> {
    frames: Framed<Box<dyn Stream>, Resp3>,
    address: &'a Address,
    cache: Option<&'a NearCache>,
}

impl<'a> Connection<'a> {
    async fn open(
        address: &'a Address,
        dialer: &Dialer,
        key_prefix: &str,
        cache: Option<&'a NearCache>,
    ) -> Result<Self, Outage> {
        let open = async {
            let stream = dial(address, dialer)
                .await
                .map_err(|e| Outage::in_transport(e).at(address))?;
            let mut connection = Self {
                frames: Framed::new(stream, Resp3::default()),
                address,
                cache,
            };
            let login = dialer.login()?;
            if login.password.is_some() {
                let words = [
                    Some("AUTH"),
                    login.username.as_deref(),
                    login.password.as_deref(),
                ];
                connection
                    .call(&words.into_iter().flatten().collect::<Vec<_>>())
                    .await?;
            }
            connection.call(&["HELLO", "3"]).await?;
            connection
                .call(&["CLIENT", "TRACKING", "ON", "BCAST", "PREFIX", key_prefix])
                .await?;
            Ok(connection)
        };
        dialer.within_timeout(address, open).await
    }

    /// Confirms that the server is still primary, and returns its standing in a Cluster.
    async fn heartbeat(&mut self) -> Result<String, Outage> {
        let address = self.address;
        let unfit = |cause, detail| Outage::new(cause, detail).at(address);
        let Frame::Map { data: hello, .. } = self.call(&["HELLO", "3"]).await? else {
            return Err(unfit(Cause::Refused, "it does not speak RESP3"));
        };
        let says = |name, value| {
            hello
                .iter()
                .any(|(k, v)| k.as_str() == Some(name) && v.as_str() == Some(value))
        };
        if !says("role", "master") {
            return Err(unfit(
                Cause::NotPrimary,
                "it does not say that it is a primary",
            ));
        }
        if !says("mode", "cluster") {
            return Ok(String::new());
        }
        let nodes = self.call(&["CLUSTER", "NODES"]).await?;
        let standing = nodes.as_str().and_then(cluster::standing);
        standing.ok_or_else(|| unfit(Cause::NotPrimary, "it has lost most of its Cluster"))
    }

    async fn call(&mut self, words: &[&str]) -> Result<Frame, Outage> {
        let word = |word: &&str| Frame::BlobString {
            data: Bytes::copy_from_slice(word.as_bytes()),
            attributes: None,
        };
        let command = Frame::Array {
            data: words.iter().map(word).collect(),
            attributes: None,
        };
        self.frames.send(command).await.map_err(|_| self.lost())?;
        match self.reply().await? {
            error @ (Frame::SimpleError { .. } | Frame::BlobError { .. }) => {
                let refusal = Refusal::parse(error.as_str().unwrap_or_default(), self.address);
                let shown = if words[0] == "AUTH" { 1 } else { 2 };
                Err(Outage::from(refusal).at(words[..shown].join(" ")))
            }
            reply => Ok(reply),
        }
    }

    /// The next reply, once every invalidation before it has been applied.
    async fn reply(&mut self) -> Result<Frame, Outage> {
        loop {
            match self.frames.next().await {
                Some(Ok(Frame::Push { data, .. })) => self.apply(&data),
                Some(Ok(reply)) => return Ok(reply),
                Some(Err(_)) | None => return Err(self.lost()),
            }
        }
    }

    fn apply(&self, push: &[Frame]) {
        let Some(cache) = self.cache else { return };
        match push {
            [kind, Frame::Array { data: keys, .. }] if kind.as_str() == Some("invalidate") => {
                keys.iter()
                    .filter_map(Frame::as_str)
                    .for_each(|key| cache.invalidate(key));
            }
            // A flush has null in place of its keys. Anything unknown is taken as badly.
            _ => cache.invalidate_all(),
        }
    }

    fn lost(&self) -> Outage {
        Outage::new(Cause::Unreachable, "the tracking connection closed").at(self.address)
    }
}

async fn dial(address: &Address, dialer: &Dialer) -> std::io::Result<Box<dyn Stream>> {
    let tcp = TcpStream::connect((address.host.as_str(), address.port)).await?;
    tcp.set_nodelay(true)?;
    let Some(tls) = &dialer.tls else {
        return Ok(Box::new(tcp));
    };
    let name = address
        .host
        .clone()
        .try_into()
        .map_err(std::io::Error::other)?;
    Ok(Box::new(tls.connect(name, tcp).await?))
}

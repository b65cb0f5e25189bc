//! The connection on which a Redis primary reports changed keys, so that the near cache evicts them.
//!
//! It uses RESP3 directly, because each invalidation must be applied before any heartbeat reply that
//! follows it. fred passes invalidations through a separate, lossy channel, and drops the one that
//! `FLUSHALL` sends.

use std::io;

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
use tokio_rustls::TlsConnector;
use tokio_util::codec::Framed;

use super::{
    dialer::Dialer,
    dns::ResolvedAddress,
    error::{CommandError, connection_outage},
    server_info::{ClusterNodeState, parse_run_id},
};
use crate::{
    config::Address,
    store::{
        error::{Cause, Outage},
        near::NearCache,
    },
};

trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Socket for S {}

pub(super) struct TrackingConnection<'a> {
    frames: Framed<Box<dyn Socket>, Resp3>,
    address: &'a Address,
    cache: Option<&'a NearCache>,
}

impl<'a> TrackingConnection<'a> {
    /// Connects, logs in, and subscribes to invalidations for every key that has the prefix.
    pub async fn open(
        target: &'a ResolvedAddress,
        dialer: &Dialer,
        key_prefix: &str,
        cache: Option<&'a NearCache>,
    ) -> Result<Self, Outage> {
        let address = &target.address;
        let open = async {
            let stream = dial(target, dialer.tls().await?)
                .await
                .map_err(|e| connection_outage(&format!("{e:?}")).context(address))?;
            let mut connection = Self {
                frames: Framed::new(stream, Resp3::default()),
                address,
                cache,
            };
            let login = dialer.login().await?;
            if let Some(password) = &login.password {
                match &login.username {
                    Some(user) => connection.call(&["AUTH", user, password]).await?,
                    None => connection.call(&["AUTH", password]).await?,
                };
            }
            connection.call(&["HELLO", "3"]).await?;
            if dialer.database != 0 {
                let database = dialer.database.to_string();
                connection.call(&["SELECT", &database]).await?;
            }
            connection
                .call(&["CLIENT", "TRACKING", "ON", "BCAST", "PREFIX", key_prefix])
                .await?;
            Ok(connection)
        };
        dialer.with_timeout(address, open).await
    }

    /// Confirms that the server is still a primary. In a Cluster, also returns the node's state.
    pub async fn heartbeat(&mut self) -> Result<Option<ClusterNodeState>, Outage> {
        let address = self.address;
        let failure = |cause, detail| Outage::new(cause, detail).context(address);
        let Frame::Map { data: hello, .. } = self.call(&["HELLO", "3"]).await? else {
            return Err(failure(Cause::Other, "it does not support RESP3"));
        };
        let has = |name, value| {
            hello
                .iter()
                .any(|(k, v)| k.as_str() == Some(name) && v.as_str() == Some(value))
        };
        if !has("role", "master") {
            return Err(failure(Cause::NotPrimary, "it is not a primary"));
        }
        if !has("mode", "cluster") {
            return Ok(None);
        }
        let nodes = self.call(&["CLUSTER", "NODES"]).await?;
        match nodes.as_str().and_then(ClusterNodeState::parse) {
            Some(state) => Ok(Some(state)),
            None => Err(failure(
                Cause::NotPrimary,
                "it cannot reach a majority of the Cluster's primaries",
            )),
        }
    }

    /// Returns the server process's random id, or `None` if the server does not reveal it.
    pub async fn run_id(&mut self) -> Option<String> {
        parse_run_id(self.call(&["INFO", "server"]).await.ok()?.as_str()?)
    }

    pub async fn exists(&mut self, key: &str) -> Result<bool, Outage> {
        let ttl = self.call(&["PTTL", key]).await?;
        Ok(matches!(ttl, Frame::Number { data: 0.., .. }))
    }

    async fn call(&mut self, arguments: &[&str]) -> Result<Frame, Outage> {
        let bulk_string = |text: &&str| Frame::BlobString {
            data: Bytes::copy_from_slice(text.as_bytes()),
            attributes: None,
        };
        let command = Frame::Array {
            data: arguments.iter().map(bulk_string).collect(),
            attributes: None,
        };
        self.frames.send(command).await.map_err(|_| self.closed())?;
        match self.next_reply().await? {
            error @ (Frame::SimpleError { .. } | Frame::BlobError { .. }) => {
                let error = CommandError::parse(error.as_str().unwrap_or_default(), self.address);
                // The error names the command, but never the arguments of AUTH.
                let shown = if arguments[0] == "AUTH" { 1 } else { 2 };
                Err(Outage::from(error).context(arguments[..shown].join(" ")))
            }
            reply => Ok(reply),
        }
    }

    /// Waits for the next reply, and applies every invalidation that arrives before it.
    pub async fn next_reply(&mut self) -> Result<Frame, Outage> {
        loop {
            match self.frames.next().await {
                Some(Ok(Frame::Push { data, .. })) => self.apply(&data),
                Some(Ok(reply)) => return Ok(reply),
                Some(Err(_)) | None => return Err(self.closed()),
            }
        }
    }

    fn apply(&self, push: &[Frame]) {
        let Some(cache) = self.cache else { return };
        match push {
            [kind, Frame::Array { data: keys, .. }] if kind.as_str() == Some("invalidate") => {
                for key in keys.iter().filter_map(Frame::as_str) {
                    cache.invalidate(key);
                }
            }
            // A flush sends null instead of keys. An unknown message is treated the same way.
            _ => cache.invalidate_all(),
        }
    }

    fn closed(&self) -> Outage {
        Outage::new(Cause::Unreachable, "the tracking connection closed").context(self.address)
    }
}

async fn dial(target: &ResolvedAddress, tls: Option<TlsConnector>) -> io::Result<Box<dyn Socket>> {
    let tcp = TcpStream::connect((target.ip, target.address.port)).await?;
    tcp.set_nodelay(true)?;
    let Some(tls) = tls else {
        return Ok(Box::new(tcp));
    };
    let name = target
        .tls_name
        .clone()
        .try_into()
        .map_err(io::Error::other)?;
    Ok(Box::new(tls.connect(name, tcp).await?))
}

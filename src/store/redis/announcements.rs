//! The connection on which a primary announces changed keys.
//!
//! It speaks RESP3 directly, because a lease needs every invalidation to be applied before any
//! heartbeat reply that followed it. fred hands invalidations to a lossy side channel, and drops
//! the one that `FLUSHALL` sends.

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

use super::{dialer::Dialer, dns::Target, failure, refusal::Refusal, standing::Standing, witness};
use crate::{
    config::Address,
    store::{
        error::{Cause, Outage},
        near::NearCache,
    },
};

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub(super) struct Announcements<'a> {
    frames: Framed<Box<dyn Stream>, Resp3>,
    address: &'a Address,
    cache: Option<&'a NearCache>,
}

impl<'a> Announcements<'a> {
    pub async fn open(
        target: &'a Target,
        dialer: &Dialer,
        key_prefix: &str,
        cache: Option<&'a NearCache>,
    ) -> Result<Self, Outage> {
        let address = &target.address;
        let open = async {
            let stream = dial(target, dialer.tls()?)
                .await
                .map_err(|e| failure::outage(&format!("{e:?}")).at(address))?;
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
            if dialer.database != 0 {
                connection
                    .call(&["SELECT", &dialer.database.to_string()])
                    .await?;
            }
            connection
                .call(&["CLIENT", "TRACKING", "ON", "BCAST", "PREFIX", key_prefix])
                .await?;
            Ok(connection)
        };
        dialer.with_timeout(address, open).await
    }

    /// Confirms that the server is still primary, and returns its standing in a Cluster.
    pub async fn heartbeat(&mut self) -> Result<Option<Standing>, Outage> {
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
            return Ok(None);
        }
        let nodes = self.call(&["CLUSTER", "NODES"]).await?;
        let standing = nodes.as_str().and_then(Standing::of);
        standing
            .map(Some)
            .ok_or_else(|| unfit(Cause::NotPrimary, "it has lost most of its Cluster"))
    }

    /// `None` if the server will not say.
    pub async fn run_id(&mut self) -> Option<String> {
        witness::run_id_in(self.call(&["INFO", "server"]).await.ok()?.as_str()?)
    }

    pub async fn holds(&mut self, key: &str) -> Result<bool, Outage> {
        let life = self.call(&["PTTL", key]).await?;
        Ok(matches!(life, Frame::Number { data: 0.., .. }))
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
    pub async fn reply(&mut self) -> Result<Frame, Outage> {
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

async fn dial(target: &Target, tls: Option<TlsConnector>) -> io::Result<Box<dyn Stream>> {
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

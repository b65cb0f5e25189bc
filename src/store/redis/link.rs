//! One fred connection to one server. It never reconnects, queues or resends.

use std::{path::PathBuf, sync::Arc, time::Duration};

use fred::{
    error::ErrorKind,
    prelude::{Client, ClientLike},
    types::{
        ClusterHash, CustomCommand, Value,
        config::{Config, ConnectionConfig, ServerConfig, TcpConfig, TlsConnector},
    },
};
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;

use super::Refusal;
use crate::{
    config::{self, Address, Login, RedisUrl},
    outbound::Outbound,
    store::{Cause, Outage},
};

#[derive(Clone)]
pub struct Command {
    name: &'static str,
    arguments: Vec<Value>,
}

impl Command {
    pub fn new<const N: usize>(name: &'static str, arguments: [&str; N]) -> Self {
        Self {
            name,
            arguments: arguments.map(Value::from).into(),
        }
    }
}

/// How to connect and log in.
#[derive(Clone)]
pub struct Dialer {
    pub(super) tls: Option<tokio_rustls::TlsConnector>,
    pub(super) timeout: Duration,
    login: Login,
    password_file: Option<PathBuf>,
    database: u8,
}

impl Dialer {
    pub fn new(url: &RedisUrl, config: &config::Store, outbound: &Outbound) -> Self {
        Self {
            tls: url.tls.then(|| outbound.tls.clone().into()),
            timeout: outbound.timeout,
            login: url.login.clone(),
            password_file: config.password_file.clone(),
            database: url.database,
        }
    }

    pub(super) fn for_sentinels(&self, login: Login) -> Self {
        Self {
            login,
            password_file: None,
            database: 0,
            ..self.clone()
        }
    }

    /// Reads the password file afresh, so that it can rotate.
    pub(super) fn login(&self) -> Result<Login, Outage> {
        let mut login = self.login.clone();
        if let Some(file) = &self.password_file {
            login.password =
                Some(config::read_password(file).map_err(|e| Outage::new(Cause::Login, e))?);
        }
        // A `nopass` user takes any password. Without one, the name would not be sent at all.
        if login.username.is_some() {
            login.password.get_or_insert_default();
        }
        Ok(login)
    }

    pub async fn within_timeout<T, E: From<Outage>>(
        &self,
        address: &Address,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        tokio::time::timeout(self.timeout, work)
            .await
            .map_err(|_| Outage::late().at(address))?
    }

    pub async fn connect(&self, address: &Address) -> Result<Arc<Link>, Outage> {
        let client = self.client(address)?;
        let closed = CancellationToken::new();
        // The result is broadcast, so listening must start before connecting does.
        let mut connected = Box::pin(client.wait_for_connect());
        let _ = futures_util::FutureExt::now_or_never(&mut connected);
        let driver = client.connect();
        let link = Link {
            client: client.clone(),
            address: address.clone(),
            driver: driver.abort_handle(),
            closed: closed.clone(),
        };
        tokio::spawn(async move {
            let _ = driver.await;
            closed.cancel();
        });
        self.within_timeout(address, async {
            connected.await.map_err(|e| Outage::from(link.refusal(&e)))
        })
        .await?;
        Ok(Arc::new(link))
    }

    fn client(&self, address: &Address) -> Result<Client, Outage> {
        let Login { username, password } = self.login()?;
        let config = Config {
            server: ServerConfig::new_centralized(&address.host, address.port),
            username,
            password,
            database: Some(self.database).filter(|&database| database != 0),
            tls: self.tls.clone().map(|tls| TlsConnector::from(tls).into()),
            ..Config::default()
        };
        let connection = ConnectionConfig {
            connection_timeout: self.timeout,
            internal_command_timeout: self.timeout,
            max_command_attempts: 1,
            // With no linger, closing also discards what the kernel has yet to send.
            tcp: TcpConfig {
                nodelay: Some(true),
                linger: Some(Duration::ZERO),
                ..TcpConfig::default()
            },
            ..ConnectionConfig::default()
        };
        Ok(Client::new(config, None, Some(connection), None))
    }
}

pub struct Link {
    client: Client,
    pub(super) address: Address,
    driver: AbortHandle,
    closed: CancellationToken,
}

impl Link {
    /// Sends the commands together. The first error is the result of all.
    pub(super) async fn run(&self, commands: &[Command]) -> Result<Vec<Value>, Refusal> {
        let exchange = async {
            let pipeline = self.client.pipeline();
            for Command { name, arguments } in commands {
                let command = CustomCommand::new_static(name, ClusterHash::Random, false);
                pipeline.custom::<(), _>(command, arguments.clone()).await?;
            }
            pipeline
                .try_all()
                .await
                .into_iter()
                .collect::<Result<Vec<Value>, _>>()
        };
        match self.closed.run_until_cancelled(exchange).await {
            Some(replies) => replies.map_err(|error| self.refusal(&error)),
            None => Err(Refusal::Lost(self.lost())),
        }
    }

    /// For a key whose slot is on its way to this node.
    pub(super) async fn run_asking(&self, commands: &[Command]) -> Result<Vec<Value>, Refusal> {
        let asked = commands
            .iter()
            .flat_map(|command| [Command::new("ASKING", []), command.clone()]);
        let replies = self.run(&asked.collect::<Vec<_>>()).await?;
        Ok(replies.into_iter().skip(1).step_by(2).collect())
    }

    pub async fn run_one(&self, command: Command) -> Result<Value, Refusal> {
        Ok(self.run(&[command]).await?.pop().unwrap_or(Value::Null))
    }

    fn refusal(&self, error: &fred::error::Error) -> Refusal {
        match error.kind() {
            ErrorKind::IO
            | ErrorKind::Tls
            | ErrorKind::Canceled
            | ErrorKind::Timeout
            | ErrorKind::Routing => {
                self.close();
                Refusal::Lost(Outage::in_transport(plain(error.details())).at(&self.address))
            }
            // The details would quote what was received.
            ErrorKind::Protocol => {
                self.close();
                let detail = "the answer was not Redis's; the server may expect TLS";
                Refusal::Lost(Outage::new(Cause::Unreachable, detail).at(&self.address))
            }
            _ => Refusal::parse(error.details(), &self.address),
        }
    }

    pub(super) fn close(&self) {
        self.driver.abort();
        self.closed.cancel();
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    pub(super) async fn closed(&self) -> Outage {
        self.closed.cancelled().await;
        self.lost()
    }

    fn lost(&self) -> Outage {
        Outage::new(Cause::Unreachable, "the connection closed").at(&self.address)
    }

    /// Closing is the only way to take back a command that has not been sent yet.
    pub(super) fn close_unless_defused(&self) -> CloseOnDrop<'_> {
        CloseOnDrop(Some(self))
    }
}

/// fred keeps an I/O error in its `Debug` form: `Os { code: 111, kind: …, message: "…" }`.
fn plain(details: &str) -> &str {
    let message = details.split_once("message: \"").map(|(_, rest)| rest);
    message
        .and_then(|rest| rest.strip_suffix("\" }"))
        .unwrap_or(details)
}

impl Drop for Link {
    fn drop(&mut self) {
        self.close();
    }
}

pub(super) struct CloseOnDrop<'a>(Option<&'a Link>);

impl CloseOnDrop<'_> {
    pub fn defuse(mut self) {
        self.0 = None;
    }
}

impl Drop for CloseOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(link) = self.0 {
            link.close();
        }
    }
}

/// The value after `name` in a reply that lists names and values in turn.
pub fn field(reply: &Value, name: &str) -> Option<String> {
    let Value::Array(items) = reply else {
        return None;
    };
    let pair = items
        .chunks_exact(2)
        .find(|pair| pair[0].as_bytes() == Some(name.as_bytes()))?;
    pair[1].as_string()
}

//! Opens connections to Redis servers: resolves the host, sets up TLS and logs in.

use std::{net::IpAddr, sync::Arc, time::Duration};

use fred::{
    prelude::Client,
    types::config::{Config, ConnectionConfig, Server, ServerConfig, TcpConfig},
};
use rustls::{
    ClientConfig,
    sign::{CertifiedKey, SingleCertAndKey},
};
use tokio_rustls::TlsConnector;

use super::{
    connection::RedisConnection,
    dns::{self, ResolvedAddress},
    secret_file::SecretFile,
};
use crate::{
    config::{self, Address, Login, RedisUrl},
    outbound::Outbound,
    store::error::{Cause, Outage},
};

#[derive(Clone)]
pub struct Dialer {
    pub(super) timeout: Duration,
    pub(super) database: u8,
    tls: Option<Arc<ClientConfig>>,
    client_certificate: Option<Arc<SecretFile<Arc<CertifiedKey>>>>,
    /// The first host in the URL that is a name, and not an IP address.
    url_host_name: Option<String>,
    login: Login,
    password_file: Option<Arc<SecretFile<String>>>,
}

impl Dialer {
    pub fn new(url: &RedisUrl, config: &config::Store, outbound: &Outbound) -> Self {
        let named = url
            .addresses
            .iter()
            .find(|address| dns::has_host_name(address));
        let password_file = config.password_file.clone().map(|path| {
            let paths = vec![path.clone()];
            SecretFile::new("the password file", paths, move || {
                config::read_password(&path)
            })
        });
        let client_certificate = config.client_certificate.clone().map(|files| {
            let paths = config.client_certificate_paths.clone();
            let load = move || files.load().map(Arc::new).map_err(|e| e.to_string());
            SecretFile::new("the client certificate or its key", paths, load)
        });
        Self {
            timeout: outbound.timeout,
            database: url.database,
            tls: url.tls.then(|| outbound.tls.clone()),
            client_certificate,
            url_host_name: named.map(|address| address.host.clone()),
            login: url.login.clone(),
            password_file,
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

    /// Reads the password file on every call, so that the password can be rotated.
    pub(super) async fn login(&self) -> Result<Login, Outage> {
        let mut login = self.login.clone();
        if let Some(file) = &self.password_file {
            let password = file.read(self.timeout).await;
            login.password = Some(password.map_err(|e| Outage::new(Cause::Login, e))?);
        }
        // The user name is sent only along with a password, and a `nopass` user accepts any.
        if login.username.is_some() {
            login.password.get_or_insert_default();
        }
        Ok(login)
    }

    /// Reads the client certificate on every call, so that it can be rotated.
    pub(super) async fn tls(&self) -> Result<Option<TlsConnector>, Outage> {
        let mut tls = self.tls.clone();
        if let (Some(tls), Some(files)) = (&mut tls, &self.client_certificate) {
            let identity = files.read(self.timeout).await;
            let identity = identity.map_err(|e| Outage::new(Cause::ClientCertificate, e))?;
            Arc::make_mut(tls).client_auth_cert_resolver =
                Arc::new(SingleCertAndKey::from(identity));
        }
        Ok(tls.map(TlsConnector::from))
    }

    pub async fn with_timeout<T, E: From<Outage>>(
        &self,
        address: &Address,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        tokio::time::timeout(self.timeout, work)
            .await
            .map_err(|_| Outage::timed_out().context(address))?
    }

    pub async fn connect(&self, address: &Address) -> Result<Arc<RedisConnection>, Outage> {
        self.connect_rotating(address, 0).await
    }

    /// Tries the host's IP addresses in order. Each earlier failure moves the starting point on by
    /// one, because some of the addresses may belong to replicas.
    pub(super) async fn connect_rotating(
        &self,
        address: &Address,
        failures: usize,
    ) -> Result<Arc<RedisConnection>, Outage> {
        let ips = self.with_timeout(address, dns::resolve(address)).await?;
        let mut last_outage =
            Outage::new(Cause::Unreachable, "the host name has no IP address").context(address);
        let first = failures % ips.len().max(1);
        for &ip in ips[first..].iter().chain(&ips[..first]) {
            match self.connect_ip(address, ip).await {
                Err(outage) if outage.cause == Cause::Unreachable => last_outage = outage,
                result => return result,
            }
        }
        Err(last_outage)
    }

    /// A Cluster or a Sentinel may refer to a server by IP address, while its certificate lists only
    /// the URL's host name. So that name is tried first.
    async fn connect_ip(
        &self,
        address: &Address,
        ip: IpAddr,
    ) -> Result<Arc<RedisConnection>, Outage> {
        let with_tls_name = |name: &str| ResolvedAddress {
            address: address.clone(),
            ip,
            tls_name: name.into(),
        };
        if self.tls.is_some()
            && !dns::has_host_name(address)
            && let Some(name) = &self.url_host_name
        {
            match self.connect_to(&with_tls_name(name)).await {
                Err(outage) if outage.cause == Cause::Untrusted => {}
                result => return result,
            }
        }
        self.connect_to(&with_tls_name(&address.host)).await
    }

    /// Connects to a known IP address, without resolving the host name again.
    pub(super) async fn connect_to(
        &self,
        target: &ResolvedAddress,
    ) -> Result<Arc<RedisConnection>, Outage> {
        let login = self.login().await?;
        let is_anonymous = login.password.is_none();
        match self.log_in(target, login).await {
            // Without a login, fred starts with a PING, which a server may reject although it
            // still serves reads. Logging in as the default user avoids the PING.
            Err(outage)
                if is_anonymous
                    && matches!(outage.cause, Cause::CannotSave | Cause::Permission) =>
            {
                let default_user = Login {
                    username: Some("default".into()),
                    password: Some(String::new()),
                };
                self.log_in(target, default_user).await.or(Err(outage))
            }
            result => result,
        }
    }

    async fn log_in(
        &self,
        target: &ResolvedAddress,
        login: Login,
    ) -> Result<Arc<RedisConnection>, Outage> {
        let mut server = Server::new(target.ip.to_string(), target.address.port);
        server.tls_server_name = Some(target.tls_name.as_str().into());
        let tls = self
            .tls()
            .await?
            .map(fred::types::config::TlsConnector::from);
        let config = Config {
            server: ServerConfig::Centralized { server },
            username: login.username,
            password: login.password,
            database: Some(self.database).filter(|&database| database != 0),
            tls: tls.map(Into::into),
            ..Config::default()
        };
        let connection = ConnectionConfig {
            connection_timeout: self.timeout,
            internal_command_timeout: self.timeout,
            max_command_attempts: 1,
            // With a linger of zero, closing also discards a write that the kernel has not sent.
            tcp: TcpConfig {
                nodelay: Some(true),
                linger: Some(Duration::ZERO),
                ..TcpConfig::default()
            },
            ..ConnectionConfig::default()
        };
        let client = Client::new(config, None, Some(connection), None);
        self.with_timeout(
            &target.address,
            RedisConnection::open(client, target.clone()),
        )
        .await
    }
}

//! How to reach a server, trust it and log in.

use std::{net::IpAddr, path::PathBuf, sync::Arc, time::Duration};

use fred::{
    prelude::Client,
    types::config::{Config, ConnectionConfig, Server, ServerConfig, TcpConfig},
};
use rustls::{ClientConfig, sign::SingleCertAndKey};
use tokio_rustls::TlsConnector;

use super::{
    dns::{self, Target},
    link::Link,
};
use crate::{
    config::{self, Address, Login, RedisUrl, TlsFiles},
    outbound::Outbound,
    store::error::{Cause, Outage},
};

#[derive(Clone)]
pub struct Dialer {
    pub(super) timeout: Duration,
    pub(super) database: u8,
    tls: Option<Arc<ClientConfig>>,
    client_certificate: Option<TlsFiles>,
    /// The URL's first host that is a name.
    url_name: Option<String>,
    login: Login,
    password_file: Option<PathBuf>,
}

impl Dialer {
    pub fn new(url: &RedisUrl, config: &config::Store, outbound: &Outbound) -> Self {
        let named = url.addresses.iter().find(|address| dns::is_named(address));
        Self {
            timeout: outbound.timeout,
            database: url.database,
            tls: url.tls.then(|| outbound.tls.clone()),
            client_certificate: config.client_certificate.clone(),
            url_name: named.map(|address| address.host.clone()),
            login: url.login.clone(),
            password_file: config.password_file.clone(),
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

    /// Reads the client certificate afresh, so that it can rotate.
    pub(super) fn tls(&self) -> Result<Option<TlsConnector>, Outage> {
        let mut tls = self.tls.clone();
        if let (Some(tls), Some(files)) = (&mut tls, &self.client_certificate) {
            let identity = files.load();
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
            .map_err(|_| Outage::late().at(address))?
    }

    pub async fn connect(&self, address: &Address) -> Result<Arc<Link>, Outage> {
        self.connect_after(address, 0).await
    }

    /// Each failure starts it one IP address further on, as a name may list replicas too.
    pub(super) async fn connect_after(
        &self,
        address: &Address,
        failures: usize,
    ) -> Result<Arc<Link>, Outage> {
        let ips = self.with_timeout(address, dns::resolve(address)).await?;
        let mut last = Outage::new(Cause::Unreachable, "the name has no address").at(address);
        for &ip in ips
            .iter()
            .cycle()
            .skip(failures % ips.len().max(1))
            .take(ips.len())
        {
            match self.connect_at(address, ip).await {
                Err(outage) if outage.cause == Cause::Unreachable => last = outage,
                result => return result,
            }
        }
        Err(last)
    }

    /// A Cluster or a Sentinel may announce IP addresses, under a certificate for the URL's host.
    async fn connect_at(&self, address: &Address, ip: IpAddr) -> Result<Arc<Link>, Outage> {
        let certified_as = |name: &str| Target {
            address: address.clone(),
            ip,
            tls_name: name.into(),
        };
        if let (Some(_), Some(name), false) = (&self.tls, &self.url_name, dns::is_named(address)) {
            match self.connect_again(&certified_as(name)).await {
                Err(outage) if outage.cause == Cause::Untrusted => {}
                result => return result,
            }
        }
        self.connect_again(&certified_as(&address.host)).await
    }

    /// To the same place as an earlier link, wherever its name leads by now.
    pub(super) async fn connect_again(&self, target: &Target) -> Result<Arc<Link>, Outage> {
        let login = self.login()?;
        let is_anonymous = login.password.is_none();
        match self.log_in(target, login).await {
            // With no login fred starts with a PING, which a server that still reads may refuse.
            Err(refusal)
                if is_anonymous
                    && matches!(refusal.cause, Cause::CannotSave | Cause::Permission) =>
            {
                let default_user = Login {
                    username: Some("default".into()),
                    password: Some(String::new()),
                };
                self.log_in(target, default_user).await.or(Err(refusal))
            }
            result => result,
        }
    }

    async fn log_in(&self, target: &Target, login: Login) -> Result<Arc<Link>, Outage> {
        let mut server = Server::new(target.ip.to_string(), target.address.port);
        server.tls_server_name = Some(target.tls_name.as_str().into());
        let config = Config {
            server: ServerConfig::Centralized { server },
            username: login.username,
            password: login.password,
            database: Some(self.database).filter(|&database| database != 0),
            tls: (self.tls()?).map(|tls| fred::types::config::TlsConnector::from(tls).into()),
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
        let client = Client::new(config, None, Some(connection), None);
        self.with_timeout(&target.address, Link::open(client, target.clone()))
            .await
    }
}

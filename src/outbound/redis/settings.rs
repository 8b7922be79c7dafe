//! A `[store.NAME]`, checked, with its secrets and certificates read.

use std::sync::Arc;
use std::time::Duration;

use redis::{ClientTlsConfig, ConnectionAddr, TlsCertificates};
use rustls::ClientConfig;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::url::{Login, StoreUrl};
use crate::base::sha256;
use crate::config::server::KeyPair;
use crate::config::{self, ConfigDuration, ConfigError, KeyPath, Loader, limit};
use crate::tls;

const DEFAULT_TIMEOUT: ConfigDuration = ConfigDuration(Duration::from_millis(250));

/// How to reach a store.
pub struct Settings {
    pub topology: Topology,
    /// Empty only offline.
    pub urls: Vec<StoreUrl>,
    pub database: u32,
    /// For the data servers, over what their URLs say.
    login: Login,
    pub tls: Tls,
    pub prefix: String,
    pub timeout: Duration,
    /// Whether one script may be given several callers' keys.
    pub batches: bool,
    /// Changes with each secret and file that the settings were read from.
    pub digest: [u8; 32],
}

/// What the URLs lead to.
#[derive(PartialEq)]
pub enum Topology {
    Single,
    Cluster,
    Sentinel { master: String },
}

/// Whom to trust, and what to show, at a `rediss://` URL.
pub enum Tls {
    /// The system's roots, and no certificate.
    Default,
    /// As for an upstream, so `ca` may hold the server's own certificate.
    Own(Arc<ClientConfig>),
    /// The client library connects to a cluster's nodes by itself, and takes only PEM.
    Cluster(TlsCertificates),
}

impl Settings {
    pub fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        config: &limit::Store,
    ) -> Result<Self, ConfigError> {
        let url_at = at.key("url");
        let topology = topology(loader, at, config)?;

        let mut secrets = Vec::new();
        let mut urls = Vec::new();
        for url in config.url.iter() {
            if let Some(text) = loader.secret(&url_at, url)? {
                let url = StoreUrl::parse(text.trim());
                urls.push(url.map_err(|cause| loader.error(&url_at, cause))?);
                secrets.push(text);
            }
        }

        let mut password = None;
        if let Some(secret) = &config.password {
            let secret = loader.secret(&at.key("password"), secret)?;
            password = Some(secret.unwrap_or_default());
        }

        let prefix = config.prefix.as_deref().unwrap_or("portcullis");
        loader.ensure(
            !prefix.contains(['{', '}']),
            &at.key("prefix"),
            "braces in the prefix would put every key on one cluster node",
        )?;

        let tls = tls_settings(loader, at, config, &urls)?;
        let pair = config.client_certificate.iter();
        let files: Vec<_> = pair
            .flat_map(|pair| [&pair.cert, &pair.key])
            .chain(&config.ca)
            .map(|file| loader.digest(file))
            .collect();

        let timeout = config.timeout.unwrap_or(DEFAULT_TIMEOUT);
        let settings = Self {
            digest: sha256(format!("{:?}", (secrets, &password, files)).as_bytes()),
            // A cluster takes several keys only from one slot, and two callers' hardly ever are.
            batches: config.batch.unwrap_or(true) && topology != Topology::Cluster,
            topology,
            database: urls.iter().find_map(|url| url.database).unwrap_or(0),
            urls,
            login: Login {
                username: config.username.clone(),
                password,
            },
            tls,
            prefix: prefix.into(),
            timeout: loader.positive(&at.key("timeout"), timeout)?,
        };

        settings.check_urls(loader, &url_at)?;
        Ok(settings)
    }

    /// The login for the data server that `url` leads to.
    pub fn data_login(&self, url: &StoreUrl) -> Login {
        let mut login = self.login.clone();
        if !matches!(self.topology, Topology::Sentinel { .. }) {
            login.username = login.username.or(url.login.username.clone());
            login.password = login.password.or(url.login.password.clone());
        }
        login
    }

    /// Refuses what a URL may say, but this kind of store could not heed.
    fn check_urls(&self, loader: &Loader, at: &KeyPath) -> Result<(), ConfigError> {
        let has_sentinels = matches!(self.topology, Topology::Sentinel { .. });
        for url in &self.urls {
            loader.ensure(
                url.database.is_none_or(|number| number == self.database),
                at,
                "these URLs name different databases",
            )?;

            let lacks_password = self.data_login(url).lacks_password()
                || (has_sentinels && url.login.lacks_password());
            loader.ensure(
                !lacks_password,
                at,
                "a user needs a password; write redis://USER:PASSWORD@HOST, or \
                 redis://:PASSWORD@HOST for a password alone",
            )?;

            if self.topology == Topology::Cluster {
                let is_socket = matches!(url.address(), ConnectionAddr::Unix(_));
                loader.ensure(!is_socket, at, "a cluster is not reached by a Unix socket")?;

                let first = &self.urls[0];
                loader.ensure(
                    self.data_login(url) == self.data_login(first)
                        && url.is_tls() == first.is_tls()
                        && url.protocol() == first.protocol(),
                    at,
                    "a cluster's URLs may differ in host and port only",
                )?;
            }
        }
        Ok(())
    }
}

fn topology(loader: &Loader, at: &KeyPath, config: &limit::Store) -> Result<Topology, ConfigError> {
    let url_at = at.key("url");
    loader.ensure(!config.url.is_empty(), &url_at, "a store needs a URL")?;

    match (config.cluster, config.sentinel.clone()) {
        (true, Some(_)) => {
            Err(loader.error(at, "a store is a `cluster` or has a `sentinel`, not both"))
        }
        (true, None) => Ok(Topology::Cluster),
        (false, Some(master)) => Ok(Topology::Sentinel { master }),
        (false, None) if config.url.len() == 1 => Ok(Topology::Single),
        (false, None) => Err(loader.error(
            &url_at,
            "several URLs need `cluster = true` or `sentinel = \"NAME\"`",
        )),
    }
}

fn tls_settings(
    loader: &mut Loader,
    at: &KeyPath,
    config: &limit::Store,
    urls: &[StoreUrl],
) -> Result<Tls, ConfigError> {
    let key = match (&config.ca, &config.client_certificate) {
        (None, None) => return Ok(Tls::Default),
        (Some(_), _) => "ca",
        (None, Some(_)) => "client_certificate",
    };
    loader.ensure(
        urls.iter().all(StoreUrl::is_tls),
        &at.key(key),
        format!("`{key}` needs a rediss:// URL"),
    )?;

    if !config.cluster {
        let (ca, pair) = (config.ca.as_deref(), config.client_certificate.as_ref());
        let own = tls::client_config(loader, at, ca, pair)?;
        return Ok(Tls::Own(Arc::new(own)));
    }

    let mut certificates = TlsCertificates {
        client_tls: None,
        root_cert: None,
    };
    if let Some(ca) = &config.ca {
        certificates.root_cert = Some(to_pem(&loader.certificates(&at.key("ca"), ca)?));
    }
    if let Some(pair) = &config.client_certificate {
        certificates.client_tls = client_certificate(loader, at, pair)?;
    }
    Ok(Tls::Cluster(certificates))
}

/// `None` only offline.
fn client_certificate(
    loader: &mut Loader,
    at: &KeyPath,
    pair: &KeyPair,
) -> Result<Option<ClientTlsConfig>, ConfigError> {
    // This refuses a key that is not the certificate's.
    tls::client_config(loader, at, None, Some(pair))?;

    let at = at.key("client_certificate");
    let chain = loader.certificates(&at.key("cert"), &pair.cert)?;
    let Some(key) = loader.material(&at.key("key"), &pair.key, config::pem::private_key)? else {
        return Ok(None);
    };

    let label = match key {
        PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
        PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
        _ => "PRIVATE KEY",
    };
    Ok(Some(ClientTlsConfig {
        client_cert: to_pem(&chain),
        client_key: pem::encode(&pem::Pem::new(label, key.secret_der())).into_bytes(),
    }))
}

fn to_pem(certificates: &[CertificateDer]) -> Vec<u8> {
    let blocks: Vec<_> = certificates
        .iter()
        .map(|der| pem::Pem::new("CERTIFICATE", der.to_vec()))
        .collect();
    pem::encode_many(&blocks).into_bytes()
}

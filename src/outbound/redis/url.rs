//! A store's URL. Every part of it is heeded or refused, and no error quotes a secret.

use percent_encoding::percent_decode_str;
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo, ProtocolVersion};
use url::Url;

use crate::outbound::parameter::parameter_name;

/// One server, as its URL describes it.
#[derive(Clone)]
pub struct StoreUrl {
    /// The address and the protocol's version.
    server: ConnectionInfo,
    pub database: Option<u32>,
    pub login: Login,
}

/// Whom to sign in as.
#[derive(Clone, Default, PartialEq)]
pub struct Login {
    pub username: Option<String>,
    pub password: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum UrlError {
    #[error("this is not a store's URL, such as \"redis://127.0.0.1:6379\"")]
    Malformed,
    #[error("`#insecure` is not supported; name the server's CA in `ca`")]
    Insecure,
    #[error("a store's URL has nothing after a `#`; in a password, write it as %23")]
    Fragment,
    #[error(
        "the URL's parameter {0} is not supported; it may have `db`, `username`, `password` and \
         `protocol`"
    )]
    UnknownParameter(String),
    #[error("the URL's database is not a number, such as /2 or ?db=2")]
    Database,
    #[error("the URL gives two different values for its {0}")]
    Conflict(&'static str),
}

impl StoreUrl {
    pub fn parse(text: &str) -> Result<Self, UrlError> {
        let url = Url::parse(text).map_err(|_| UrlError::Malformed)?;
        match url.fragment() {
            Some("insecure") => return Err(UrlError::Insecure),
            Some(_) => return Err(UrlError::Fragment),
            None => {}
        }

        let mut database = None;
        let path = url.path().trim_matches('/');
        if !url.scheme().ends_with("unix") && !path.is_empty() {
            database = Some(path.parse().map_err(|_| UrlError::Database)?);
        }

        let mut login = Login::before_host(&url, text)?;
        for (name, value) in url.query_pairs() {
            match &*name {
                "db" => {
                    let number = value.parse().map_err(|_| UrlError::Database)?;
                    set_once(&mut database, number, "database")?;
                }
                "user" | "username" => set_once(&mut login.username, value.into(), "user")?,
                "pass" | "password" => set_once(&mut login.password, value.into(), "password")?,
                // The client library reads this one.
                "protocol" => {}
                _ => return Err(UrlError::UnknownParameter(parameter_name(&name))),
            }
        }

        Ok(Self {
            server: url
                .into_connection_info()
                .map_err(|_| UrlError::Malformed)?,
            database,
            login,
        })
    }

    pub fn address(&self) -> &ConnectionAddr {
        self.server.addr()
    }

    pub fn protocol(&self) -> ProtocolVersion {
        self.server.redis_settings().protocol()
    }

    pub fn is_tls(&self) -> bool {
        matches!(self.address(), ConnectionAddr::TcpTls { .. })
    }
}

impl Login {
    /// Reads the `USER:PASSWORD@` of a URL.
    fn before_host(url: &Url, text: &str) -> Result<Self, UrlError> {
        let decode = |part: &str| match percent_decode_str(part).decode_utf8() {
            Ok(part) => Ok(part.into_owned()),
            Err(_) => Err(UrlError::Malformed),
        };

        let mut login = Self {
            username: None,
            password: url.password().map(decode).transpose()?,
        };
        if !url.username().is_empty() {
            login.username = Some(decode(url.username())?);
            // `Url` drops an empty password, which is how a `nopass` user signs in.
            if login.password.is_none() && text.contains(":@") {
                login.password = Some(String::new());
            }
        }
        Ok(login)
    }

    /// Whether this names a user, but would leave the connection signed in as `default`.
    pub fn lacks_password(&self) -> bool {
        self.password.is_none() && self.username.as_ref().is_some_and(|name| name != "default")
    }
}

fn set_once<T: PartialEq>(
    slot: &mut Option<T>,
    value: T,
    what: &'static str,
) -> Result<(), UrlError> {
    if slot.as_ref().is_some_and(|earlier| *earlier != value) {
        return Err(UrlError::Conflict(what));
    }
    *slot = Some(value);
    Ok(())
}

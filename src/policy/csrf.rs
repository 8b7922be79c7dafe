//! Refuses state-changing requests that another site made a browser send.
//!
//! A WebSocket handshake counts as state-changing: it is a GET that carries cookies, and CORS does
//! not guard it.

use http::Method;
use http::header::ORIGIN;

use super::cors::{self, Origins};
use crate::config::route::{self, BodyType, CsrfMode};
use crate::config::{ConfigError, KeyPath, Loader, ShortOrTable};
use crate::envelope::{Reason, Refusal};
use crate::request::{RequestContext, body};

pub struct Csrf {
    pub mode: CsrfMode,
    pub origins: Origins,
    pub except_json: bool,
}

impl Csrf {
    pub fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        config: &ShortOrTable<CsrfMode, route::Csrf>,
    ) -> Result<Option<Self>, ConfigError> {
        let (mode, origins, except_json) = match config {
            ShortOrTable::Short(mode) => (*mode, &[][..], false),
            ShortOrTable::Table(table) => (table.mode, &table.origins[..], table.except_json),
        };
        let origins = Origins::compile(loader, &at.key("origins"), origins)?;
        loader.ensure(
            !origins.0.iter().any(|origin| origin == "*"),
            at,
            "trusting every origin is the same as `csrf = \"off\"`",
        )?;
        Ok((mode != CsrfMode::Off).then_some(Self {
            mode,
            origins,
            except_json,
        }))
    }

    pub fn check(&self, context: &RequestContext) -> Result<(), Refusal> {
        let (request, headers) = (&context.head, context.head.headers);
        let (origin, has_origin) = (cors::origin(headers), headers.contains_key(ORIGIN));
        let safe = matches!(
            *request.method,
            Method::GET | Method::HEAD | Method::OPTIONS
        ) && !(has_origin && request.is_websocket());
        let spared =
            || self.except_json && body::kind(headers).is_ok_and(|kind| kind == BodyType::Json);
        if safe || origin.is_some_and(|origin| self.origins.holds(origin)) || spared() {
            return Ok(());
        }
        if self.mode == CsrfMode::Browser {
            if let Some(site) = headers.get("sec-fetch-site") {
                return Reason::Csrf.unless(
                    site == "same-origin" || site == "none",
                    "Sec-Fetch-Site says that another origin sent this",
                );
            }
            if !has_origin {
                return Ok(());
            }
        }
        Reason::Csrf.unless(has_origin, "Origin is missing")?;
        let host = context.client.host.unwrap_or(request.authority);
        let same = origin
            .and_then(|origin| origin.split_once("://"))
            .is_some_and(|(scheme, authority)| {
                let default_port = if scheme == "https" { ":443" } else { ":80" };
                authority.eq_ignore_ascii_case(host.strip_suffix(default_port).unwrap_or(host))
            });
        Reason::Csrf.unless(same, "Origin is not this host")
    }
}

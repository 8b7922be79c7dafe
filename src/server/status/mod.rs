//! The status page: its files, and the data that it reads.
//!
//! The admin listener asks here only for a request that has passed its guard. The page's files are
//! in `page/`, and are served as they are written.

mod caps;
mod health;
mod routes;
mod tenants;
mod traffic;

use std::sync::Arc;
use std::time::Duration;

use http::Uri;
use parking_lot::Mutex;
use serde_json::{Value, json};

use self::caps::caps;
use self::tenants::Tenants;
use self::traffic::{ROUND, Traffic};
use super::process::Process;
use crate::base::clock::Now;
use crate::policy::Gateway;
use crate::proxy::activity::Round;

/// Nothing but the page's own files and data, and no way from text to markup.
pub const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

const USUAL_RANGE: Duration = Duration::from_mins(5);

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// The path, the type and the text of each.
const FILES: [(&str, &str, &str); 8] = [
    ("/", HTML, include_str!("page/index.html")),
    ("/page/style.css", CSS, include_str!("page/style.css")),
    (
        "/page/icon.svg",
        "image/svg+xml",
        include_str!("page/icon.svg"),
    ),
    ("/page/main.js", SCRIPT, include_str!("page/main.js")),
    ("/page/charts.js", SCRIPT, include_str!("page/charts.js")),
    ("/page/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/page/format.js", SCRIPT, include_str!("page/format.js")),
    ("/page/panels.js", SCRIPT, include_str!("page/panels.js")),
];

/// What the page shows of the past. Only the control thread uses it.
pub struct History {
    started: Now,
    traffic: Mutex<Traffic>,
    tenants: Mutex<Tenants>,
}

impl History {
    /// It is kept whether or not anybody looks, so that the page opens with its charts drawn.
    pub fn start() -> Arc<Self> {
        let started = Now::read();
        let history = Arc::new(Self {
            started,
            traffic: Mutex::new(Traffic::since(started)),
            tenants: Mutex::default(),
        });
        tokio::spawn(history.clone().keep());
        history
    }

    async fn keep(self: Arc<Self>) {
        loop {
            tokio::time::sleep(ROUND).await;
            let (round, now) = (Round::take(), Now::read());
            self.traffic.lock().add(&round, now);
            self.tenants.lock().add(round.tenants, now);
        }
    }
}

/// The type and the body at `uri`, if it is one of the page's.
pub fn answer(uri: &Uri, process: &Process, history: &History) -> Option<(&'static str, String)> {
    if let Some((_, content_type, text)) = FILES.iter().find(|file| file.0 == uri.path()) {
        return Some((content_type, (*text).into()));
    }

    let parameter = |name: &str| {
        let mut fields = form_urlencoded::parse(uri.query()?.as_bytes());
        fields.find_map(|(key, value)| (key == name).then_some(value))
    };
    let gateway = process.proxy.gateway.load();
    let data = match uri.path() {
        "/api/status" => {
            let range = parameter("range").and_then(|seconds| seconds.parse().ok());
            let range = range.map_or(USUAL_RANGE, Duration::from_secs);
            overview(process, history, &gateway, range)
        }
        "/api/routes" => routes::search(&gateway, &parameter("search").unwrap_or_default()),
        _ => return None,
    };
    Some(("application/json", data.to_string()))
}

fn overview(process: &Process, history: &History, gateway: &Gateway, range: Duration) -> Value {
    let now = Now::read();
    let traffic = history.traffic.lock();
    let last_minute = traffic.last_minute();
    let load = process.load_state.lock();

    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "now": now.seconds(),
        "started": history.started.unix.as_secs_f64(),
        "config": { "file": gateway.document().path.to_string_lossy(), "loaded": load.loaded_at },
        "health": health::report(process, gateway, &load, &last_minute.endings, now),
        "last_minute": last_minute,
        "history": traffic.points(range),
        "capacity": caps(process, gateway),
        "tenants": history.tenants.lock().leaders(gateway, now),
    })
}

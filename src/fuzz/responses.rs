//! What the gateway reads in a backend's response, beyond its framing.

use std::sync::LazyLock;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::LOCATION;
use http::{Method, StatusCode};

use crate::base::clock::Now;
use crate::base::headers::HeaderList;
use crate::envelope::{BackendError, Extent, Verdict};
use crate::policy::{Decision, Exchange, Gateway, RouteSlot};
use crate::request::{Peer, RequestHead};

const CONFIG: &str = r#"
[[route]]
match = "/app/{*rest}"
auth = "none"
strip_prefix = "/app"
map_redirects = true

[[route]]
match = "/files/{name}"
auth = "none"
rewrite = "/stored/{name}/view"
map_redirects = true
"#;

/// Which protocol's error it is. A whole body always gets a verdict.
pub fn error(status: StatusCode, headers: &HeaderList, body: &[u8]) {
    let error = BackendError {
        method: &Method::POST,
        path: "/graphql",
        query: None,
        request_headers: &HeaderList::new(),
        status,
        headers,
    };
    error.judge_head();
    error.judge_body(&body[..body.len() / 2], Extent::Growing);
    assert_ne!(error.judge_body(body, Extent::Final), Verdict::Undecided);
}

/// `Location` and `Set-Cookie` under `map_redirects`. No path becomes another host's URL.
pub fn redirects(headers: &HeaderList) {
    static GATEWAY: LazyLock<Gateway> = LazyLock::new(|| super::gateway(CONFIG));
    let names_host = |headers: &HeaderList| {
        let location = headers.get(LOCATION);
        location.is_some_and(|url| matches!(url.as_bytes(), [b'/', b'/' | b'\\', ..]))
    };

    for path in ["/app/a", "/files/a"] {
        let (none, route) = (HeaderList::new(), RouteSlot::new());
        let peer = Peer::new([192, 0, 2, 1].into(), true, None);
        let head = RequestHead {
            method: &Method::GET,
            authority: "a.test",
            path,
            query: None,
            headers: &none,
            length: Some(0),
            peer: &peer,
        };
        let mut exchange = Exchange::new(&GATEWAY, head, Now::read(), &route);
        let decision = exchange.decide(&mut Bytes::new()).now_or_never();
        let Some(Decision::Forward(admitted)) = decision else {
            panic!("{path} is public");
        };

        let mut mapped = headers.clone();
        exchange.map_redirects(&admitted, &admitted.upstream().servers[0], &mut mapped);
        assert!(names_host(headers) || !names_host(&mapped));
    }
}

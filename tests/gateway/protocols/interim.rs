//! What may come before a backend's final status, for a request and for a health check.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use serde_json::json;

use super::{VERSIONS, before_node, node_call};
use crate::harness::*;

#[test]
fn early_hints_pass_between_any_two_versions() {
    let plan = json!({ "interim": [103, 103] }).to_string();
    let request = json!({ "headers": { "x-plan": plan }, "trailers": {} });
    let hint = json!([103, "</a.css>; rel=preload"]);

    for backend in VERSIONS {
        let (gateway, _server) = before_node(backend, "");
        for client in VERSIONS {
            let got = node_call(&gateway, client, &request);
            assert_eq!(got["interim"], json!([hint, hint]), "{client} to {backend}");
        }
    }
}

#[test]
fn a_health_check_reads_a_response_as_a_request_does() {
    let hints = "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n";

    for (response, is_healthy) in [
        (format!("{hints}{OK}"), true),
        (
            OK.replace("OK\r\n", "OK\r\nFolded: a\r\n b\r\nSpaced : c\r\n"),
            true,
        ),
        ("HTTP/1.0 200\n\n".into(), true),
        (format!("{hints}{}", OK.replace("200", "503")), false),
        (format!("{SWITCHED}{OK}"), false),
    ] {
        println!("{response:?}");
        let probes = Arc::new(AtomicUsize::new(0));
        let counted = probes.clone();
        let url = Puppet::new().play(move |mut wire| {
            wire.until("\r\n\r\n");
            wire.send(&response);
            counted.fetch_add(1, Relaxed);
        });
        let config = format!(
            r#"
            [upstream.api]
            servers = "{url}"
            health = {{ path = "/health", interval = "20ms", timeout = "20s", fall = 1 }}

            {OPEN}
            "#
        );
        let gateway = Site::new().start(&url, &config);

        // One probe has been judged by the time that the next is sent.
        eventually("two probes", || (probes.load(Relaxed) >= 2).then_some(()));
        // Over HTTP/1.0, so that the first head is the final one.
        let verdict = gateway.reason(&Wire::open(&gateway, "GET / HTTP/1.0\r\n\r\n").reply());
        assert_eq!(
            verdict,
            if is_healthy {
                "admitted"
            } else {
                "upstream_unhealthy"
            }
        );
    }
}

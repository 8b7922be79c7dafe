//! Spans on their way to a collector that is replaced, busy, slow or dead.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::*;

const PROMPT: (&str, &str) = ("OTEL_BSP_SCHEDULE_DELAY", "20");

fn to(collector: &str) -> String {
    format!("[tracing]\nendpoint = \"{collector}\"\n{OPEN}")
}

#[test]
fn a_dead_collector_costs_only_spans_and_a_reload_finds_another() {
    let (site, backend, (_held, dead)) = (Site::new(), Backend::start(), refusing());
    let variables = [
        PROMPT,
        ("OTEL_BSP_EXPORT_TIMEOUT", "1000"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "4"),
    ];
    let gateway = start_with(&site, &backend.url, &to(&dead), &variables);

    for _ in 0..50 {
        assert_eq!(gateway.get("/", &[]).text(), "ok");
    }
    gateway.await_metric("spans_dropped_total", &[], 100.0);
    assert!(gateway.metric("spans_dropped_total", &["export_failed"]) > 0.0);
    assert_eq!(gateway.metric("collector_up", &[]), 0.0);
    assert_eq!(times_logged(&gateway, "collector is down"), 1);

    let receiver = receiver();
    site.configure(&backend.url, &to(&receiver.url));
    assert!(gateway.reload());
    gateway.get("/", &[]);
    gateway.await_metric("spans_exported_total", &[], 2.0);
    assert_eq!(gateway.metric("collector_up", &[]), 1.0);

    site.configure(&backend.url, OPEN);
    assert!(gateway.reload());
    gateway.get("/", &[]);
    assert_eq!(backend.header("traceparent"), None);
}

#[test]
fn a_batch_is_sent_again_only_where_the_protocol_allows() {
    let answered = AtomicUsize::new(0);
    let collector = Backend::answering(move |_| match answered.fetch_add(1, Relaxed) {
        0 => respond(503, &[], ""),
        // A partial success, with one span rejected.
        1 => respond(200, &[], "\x0a\x0c\x08\x01\x12\x08too\nlate"),
        _ => respond(400, &[], ""),
    });
    let variables = [
        ("OTEL_BSP_SCHEDULE_DELAY", "600000"),
        ("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "2"),
    ];
    let backend = Backend::start();
    let gateway = start_with(&Site::new(), &backend.url, &to(&collector.url), &variables);

    gateway.get("/", &[]);
    gateway.await_metric("spans_exported_total", &[], 1.0);
    assert_eq!(gateway.metric("spans_dropped_total", &["rejected"]), 1.0);
    let line = gateway.logged(|line| line["message"] == "spans are dropped");
    assert_eq!(line["detail"], r"the collector rejects some: too\nlate");
    gateway.get("/", &[]);
    gateway.await_metric("spans_dropped_total", &["export_failed"], 2.0);

    let batches = collector.seen();
    assert_eq!(batches.len(), 3);
    assert_eq!(batches[0].body(), batches[1].body());
}

#[test]
fn a_collector_cannot_quote_a_secret_into_the_log() {
    let collector = Backend::answering(|_| respond(200, &[], "\x0a\x0a\x08\x01\x12\x06s3cret"));
    let url = &collector.url;

    for (endpoint, headers) in [
        (url.clone(), "api-key=s3cret"),
        (format!("{url}/s3cret"), ""),
        (format!("{url}?key=s3cret"), ""),
        (url.replace("//", "//user:s3cret@"), ""),
    ] {
        let variables = [PROMPT, ("OTEL_EXPORTER_OTLP_HEADERS", headers)];
        let gateway = start_with(&Site::new(), NOWHERE, &to(&endpoint), &variables);

        gateway.get("/", &[]);
        let line = gateway.logged(|line| line["message"] == "spans are dropped");
        assert_eq!(line["detail"], "the collector rejects some", "{endpoint}");
    }
}

#[test]
fn a_long_retry_after_holds_back_the_next_batch_too() {
    let backend = Backend::start();
    let variables = [
        ("OTEL_BSP_SCHEDULE_DELAY", "600000"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "2"),
    ];

    for wait in ["120", "Fri, 31 Dec 9999 23:59:59 GMT"] {
        let collector = Backend::answering(move |_| respond(429, &[("retry-after", wait)], ""));
        let gateway = start_with(&Site::new(), &backend.url, &to(&collector.url), &variables);
        gateway.get("/", &[]);
        gateway.await_metric("spans_dropped_total", &["export_failed"], 2.0);

        for _ in 0..10 {
            gateway.get("/", &[]);
        }
        gateway.await_metric("spans_dropped_total", &["queue_full"], 18.0);
        assert_eq!(collector.seen().len(), 1, "{wait}");
    }
}

#[test]
fn the_end_flushes_a_replaced_collectors_spans_and_gives_up_on_a_silent_one() {
    let (site, backend) = (Site::new(), Backend::start());
    let (first, silent) = (receiver(), Puppet::new());
    let variables = [
        ("OTEL_BSP_SCHEDULE_DELAY", "600000"),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "600000"),
    ];
    let mut gateway = start_with(&site, &backend.url, &to(&first.url), &variables);

    gateway.get("/before", &[]);
    site.configure(&backend.url, &to(&silent.url()));
    assert!(gateway.reload());
    gateway.get("/after", &[]);
    assert!(first.seen().is_empty());

    stop(&mut gateway);
    assert!(has_received(&first, "/before") && !has_received(&first, "/after"));
    assert!(silent.accept().head().starts_with("post /v1/traces "));
    assert_eq!(times_logged(&gateway, "spans were not exported"), 1);
}

#[test]
fn a_collector_behind_a_private_ca_gets_its_secret_header() {
    let (site, receiver) = (Site::new(), receiver());
    site.certify();
    site.write("key", "hunter2\n");
    let server = format!(
        "ssl_certificate server.pem; ssl_certificate_key server.key;
         location / {{ proxy_pass {}; }}",
        receiver.url
    );
    let front = Nginx::start(&site, "ssl", &server);

    let config = format!(
        r#"
        [tracing]
        endpoint = "https://{}/otlp/"
        ca = "ca.pem"
        headers = {{ X-Key = {{ file = "key" }} }}
        "#,
        front.address
    );
    let mut gateway = site.start(NOWHERE, &config);
    gateway.get("/", &[]);
    stop(&mut gateway);

    assert_eq!(receiver.last().uri(), "/otlp/v1/traces");
    assert_eq!(receiver.header("x-key").unwrap(), "hunter2");
    assert!(!gateway.output().contains("hunter2"));
}

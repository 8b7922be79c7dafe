//! `max_requests` and `queue` on an upstream.

use bytes::Bytes;
use serde_json::json;

use super::*;

const DEPTH: &str = "upstream_queue_depth";
const IN_FLIGHT: &str = "upstream_requests_in_flight";

const ONE_PLACE: &str = r#"
    max_requests = 1
    queue = { size = 10, timeout = "60s", by = "header:X-Tenant" }
"#;

/// A gateway of several threads, in front of a backend that holds its requests.
struct Rig {
    gateway: Gateway,
    backend: Holding,
    http2: bool,
}

impl Rig {
    /// `keys` are the upstream's, and may go on to further tables.
    fn start(http2: bool, keys: &str) -> Self {
        let backend = Holding::start(http2);
        Self {
            gateway: Site::new().start(NOWHERE, &config(&backend.url, http2, keys)),
            backend,
            http2,
        }
    }

    fn reload(&self, keys: &str) -> bool {
        let config = config(&self.backend.url, self.http2, keys);
        self.gateway.site.configure(NOWHERE, &config);
        self.gateway.reload()
    }

    /// Asks for `/NAME`, as the tenant that is the name's first letter.
    fn ask(&self, name: &str) -> Wire {
        let tenant = format!("X-Tenant: {}", &name[..1]);
        begin(&self.gateway, &format!("GET /{name}"), &tenant)
    }

    /// The first of `names` takes the one place, and the rest wait in this order.
    fn line_up(&self, names: &str) -> Vec<Wire> {
        let mut clients = Vec::new();
        for (waiting, name) in names.split(' ').enumerate() {
            clients.push(self.ask(name));
            self.backend.await_seen(1);
            self.gateway.await_metric(DEPTH, &[], waiting as f64);
        }
        clients
    }

    /// Answers `count` requests one by one, and returns their paths.
    fn serve(&self, count: usize) -> String {
        for number in 1..=count {
            self.backend.await_seen(number);
            self.backend.answer_oldest();
        }
        self.backend.await_seen(count)
    }
}

fn config(backend: &str, http2: bool, keys: &str) -> String {
    format!(
        r#"
        [server]
        threads = 3
        watch = false

        {OPEN}

        [upstream.api]
        servers = "{backend}"
        http2 = {http2}
        {keys}
        "#
    )
}

#[track_caller]
fn assert_served(clients: Vec<Wire>) {
    for mut client in clients {
        assert_eq!(client.reply().status, 200);
    }
}

#[test]
fn tenants_take_turns_across_threads() {
    for http2 in [false, true] {
        let rig = Rig::start(http2, ONE_PLACE);
        let clients = rig.line_up("a0 a1 a2 a3 b1 b2 c1");

        assert_eq!(rig.serve(7), "/a0 /b1 /c1 /a1 /b2 /a2 /a3");
        assert_eq!(rig.backend.control("/peak"), "1");
        assert_served(clients);
        rig.gateway.await_metric(IN_FLIGHT, &[], 0.0);
        rig.gateway
            .await_metric("upstream_queue_wait_seconds_count", &[], 7.0);
    }
}

#[test]
fn with_no_by_a_caller_is_its_tenant_or_else_its_address() {
    let rig = Rig::start(
        false,
        &format!(
            r#"
            max_requests = 1
            queue.timeout = "60s"

            {JWT_AUTH}
            tenant = "claim:org"

            [[route]]
            match = "/in/{{name}}"
            auth = "users"
            "#
        ),
    );
    let member = |sub, org| bearer(json!({ "sub": sub, "org": org }));

    let mut clients = rig.line_up("a0 b1");
    for (path, header) in [
        ("ann", member("ann", "acme")),
        ("bob", member("bob", "acme")),
        ("cat", member("cat", "other")),
    ] {
        clients.push(begin(&rig.gateway, &format!("GET /in/{path}"), &header));
        rig.gateway
            .await_metric(DEPTH, &[], (clients.len() - 1) as f64);
    }

    assert_eq!(rig.serve(5), "/a0 /in/ann /in/cat /b1 /in/bob");
}

#[test]
fn a_full_queue_sheds_from_the_longest() {
    let rig = Rig::start(false, &ONE_PLACE.replace("size = 10", "size = 3"));
    let mut clients = rig.line_up("a0 a1 a2 a3");

    assert_shed(&rig.gateway, &rig.ask("a4").reply(), "queue_full");
    let modest = rig.ask("b1");
    assert_shed(&rig.gateway, &clients.pop().unwrap().reply(), "queue_full");

    clients.push(modest);
    assert_eq!(rig.serve(4), "/a0 /b1 /a1 /a2");
    assert_served(clients);
    rig.gateway
        .await_metric("upstream_queue_refusals_total", &[], 2.0);
}

#[test]
fn a_request_with_no_queue_or_no_more_time_gets_503() {
    for (queue, reason) in [
        ("", "upstream_busy"),
        ("queue.timeout = '50ms'", "queue_timeout"),
    ] {
        let rig = Rig::start(false, &format!("max_requests = 1\n{queue}"));
        let metrics = rig.gateway.admin("/metrics").text();
        let series = format!("refusals_total{{reason=\"{reason}\",upstream=\"api\"}} 0");
        assert!(metrics.contains(&series), "{metrics}");

        let clients = rig.line_up("a0");
        assert_shed(&rig.gateway, &rig.ask("b1").reply(), reason);

        assert_eq!(rig.serve(1), "/a0");
        assert_served(clients);
        rig.gateway.await_metric(IN_FLIGHT, &[], 0.0);
        assert_eq!(rig.gateway.get("/now", &[]).status, 200);
    }
}

#[test]
fn an_http1_client_that_leaves_gives_up_its_turn_or_its_place() {
    let rig = Rig::start(false, ONE_PLACE);
    let holder = rig.line_up("a0");

    for (path, header, body) in [
        ("/bodiless", "Accept: */*", ""),
        ("/whole", "Content-Length: 20000", &*"x".repeat(20_000)),
        ("/begun", "Content-Length: 9", "x"),
        (
            "/expecting",
            "Content-Length: 9\r\nExpect: 100-continue",
            "",
        ),
    ] {
        let mut client = begin(&rig.gateway, &format!("POST {path}"), header);
        rig.gateway.await_metric(DEPTH, &[], 1.0);
        client.send(body);
        drop(client);

        let line = rig.gateway.logged(|line| line["path"] == path);
        assert_eq!((&line["status"], line.get("reason")), (&json!(499), None));
        assert_eq!(rig.gateway.metric(DEPTH, &[]), 0.0);
    }

    let _next = rig.ask("b1");
    rig.gateway.await_metric(DEPTH, &[], 1.0);
    drop(holder);
    assert_eq!(rig.backend.await_seen(2), "/a0 /b1");
}

#[test]
fn a_half_closed_client_keeps_its_turn_where_the_route_allows_that() {
    let rig = Rig::start(false, &format!("{ONE_PLACE}[defaults]\nhalf_close = true"));
    let mut clients = rig.line_up("a0 b1");

    let socket = clients[1].0.get_ref();
    socket.shutdown(std::net::Shutdown::Write).unwrap();
    clients.push(rig.ask("c1"));
    rig.gateway.await_metric(DEPTH, &[], 2.0);

    assert_eq!(rig.serve(3), "/a0 /b1 /c1");
    assert_served(clients);
}

#[test]
fn http2_streams_wait_and_leave_each_by_itself() {
    let rig = Rig::start(true, ONE_PLACE);
    let _holder = rig.line_up("a0");
    let depth_is = async |depth: u8| {
        while rig.gateway.metric(DEPTH, &[]) != f64::from(depth) {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
    };

    block_on(async {
        let mut sender = http2_sender(&rig.gateway).await;
        let mut post = |path: &str, whole| {
            let head = http::Request::post(format!("http://localhost{path}"));
            let (response, mut body) = sender.send_request(head.body(()).unwrap(), false).unwrap();
            body.send_data(Bytes::from("unread"), whole).unwrap();
            (response, body)
        };
        let (_, mut begun) = post("/begun", false);
        let (_, mut whole) = post("/whole", true);
        let (response, _) = post("/now", true);
        depth_is(3).await;

        begun.send_reset(h2::Reason::CANCEL);
        whole.send_reset(h2::Reason::CANCEL);
        depth_is(1).await;

        rig.backend.answer_oldest();
        assert_eq!(response.await.unwrap().status(), 200);

        let _holder = rig.ask("a1");
        rig.backend.await_seen(3);
        let _cut_off = post("/cut-off", false);
        depth_is(1).await;
    });

    rig.gateway.await_metric(DEPTH, &[], 0.0);
}

#[test]
fn a_reload_keeps_the_places_and_the_queue() {
    let rig = Rig::start(false, ONE_PLACE);
    let mut clients = rig.line_up("a0 a1 a2");
    let counts = || [IN_FLIGHT, DEPTH].map(|name| rig.gateway.metric(name, &[]));

    assert!(rig.reload(&format!("{ONE_PLACE}retries = 1")));
    clients.push(rig.ask("b1"));
    rig.gateway.await_metric(DEPTH, &[], 3.0);

    let two_places = ONE_PLACE.replace("max_requests = 1", "max_requests = 2");
    assert!(!rig.reload(&format!("{two_places}[[route]]\nmatch = '/no-auth'")));
    assert_eq!(counts(), [1.0, 3.0]);

    assert!(rig.reload(&two_places));
    assert_eq!(rig.backend.await_seen(2), "/a0 /b1");
    assert_eq!(counts(), [2.0, 2.0]);

    assert!(rig.reload(ONE_PLACE));
    rig.backend.answer_oldest();
    rig.gateway.await_metric(IN_FLIGHT, &[], 1.0);
    assert_eq!(counts(), [1.0, 2.0]);

    for seen in 2..=4 {
        rig.backend.await_seen(seen);
        rig.backend.answer_oldest();
    }
    assert_served(clients);
}

#[test]
fn a_drain_serves_what_is_queued() {
    let mut rig = Rig::start(false, ONE_PLACE);
    let clients = rig.line_up("a0 a1 b1");

    rig.gateway.process.signal("TERM");
    rig.gateway.await_readyz(503);

    assert_eq!(rig.serve(3), "/a0 /b1 /a1");
    assert_served(clients);
    assert!(rig.gateway.process.0.wait().unwrap().success());
}

#[test]
fn a_stream_holds_its_place_and_a_websocket_does_not() {
    let rig = Rig::start(false, "max_requests = 1");

    let mut socket = Wire::open(&rig.gateway, UPGRADE);
    assert!(socket.head().starts_with("http/1.1 101"));
    rig.gateway.await_metric(IN_FLIGHT, &[], 0.0);

    let mut stream = rig.ask("stream");
    assert!(stream.until("begun").is_some());
    assert_shed(&rig.gateway, &rig.ask("now").reply(), "upstream_busy");

    rig.backend.answer_oldest();
    rig.gateway.await_metric(IN_FLIGHT, &[], 0.0);
}

#[test]
fn retries_take_one_place_and_a_failure_gives_it_back() {
    let (_socket, refusing) = refusing();
    let gateway = Site::new().start(NOWHERE, &config(&refusing, false, "max_requests = 1"));

    for _ in 0..3 {
        assert_eq!(gateway.get("/", &[]).status, 502);
    }
    assert_eq!(gateway.metric(IN_FLIGHT, &[]), 0.0);
}

#[test]
fn a_request_that_only_waited_keeps_its_token_and_a_served_one_its_body() {
    let rig = Rig::start(
        false,
        &format!(
            r#"
            max_requests = 1
            queue = {{ timeout = "60s", by = "body:/team" }}

            {JWT_AUTH}
            single_use = true

            [[route]]
            match = "/now"
            auth = "users"
            forward_headers = {{ X-Team = "body:/team" }}
            "#
        ),
    );
    let (token, body) = (
        bearer(json!({ "sub": "ann", "jti": "1" })),
        r#"{"team":"red"}"#,
    );
    let post = || {
        let headers = format!("{token}\r\n{JSON}\r\nContent-Length: {}", body.len());
        let mut client = begin(&rig.gateway, "POST /now", &headers);
        client.send(body);
        client
    };
    let _holder = rig.line_up("a0");

    let left = post();
    rig.gateway.await_metric(DEPTH, &[], 1.0);
    drop(left);
    rig.gateway.await_metric(DEPTH, &[], 0.0);

    let mut again = post();
    rig.gateway.await_metric(DEPTH, &[], 1.0);
    rig.backend.answer_oldest();
    assert_eq!(again.reply().text(), format!("red {body}"));

    assert_eq!(rig.gateway.reason(&post().reply()), "replayed");
    rig.gateway.await_metric(IN_FLIGHT, &[], 0.0);
}

#[test]
fn check_and_explain_know_the_queue() {
    let site = Site::new();
    let described = "1 in flight; 10 more wait up to 1min, in turns by header:x-tenant";

    site.configure(NOWHERE, &config(NOWHERE, false, ONE_PLACE));
    let (_, checked) = site.cli(&["check"]);
    assert!(checked.contains(described), "{checked}");
    let (_, explained) = site.cli(&["explain", "GET", "/"]);
    let by_address = format!("{described}; this request goes by its address");
    assert!(explained.contains(&by_address), "{explained}");

    for (keys, complaint) in [
        ("queue = {}", "a queue needs `max_requests`"),
        ("max_requests = 0", "max_requests"),
        ("max_requests = 1\nqueue.size = 0", "size"),
        ("max_requests = 1\nqueue.timeout = '0s'", "above zero"),
    ] {
        site.configure(NOWHERE, &config(NOWHERE, false, keys));
        let (status, output) = site.cli(&["check"]);
        assert!(status == 1 && output.contains(complaint), "{output}");
    }
}

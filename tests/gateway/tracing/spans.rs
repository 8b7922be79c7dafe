//! What the spans say, and what backends and services are told of the trace.

use std::process::{Command, Stdio};

use super::*;

/// The collector Rotel, which passes what it takes on to `receiver`. Returns its URL.
fn rotel(receiver: &Backend) -> (Process, String) {
    let pattern = repo(".tools/venv/lib/python3*/site-packages/rotel/rotel-agent");
    let mut found = glob::glob(pattern.to_str().unwrap()).unwrap();
    let program = found.next().expect("scripts/setup installs it").unwrap();

    let port = free_port();
    let process = Process::start(
        Command::new(program)
            .env_clear()
            .args(["start", "--exporter", "otlp", "--batch-timeout", "20ms"])
            .args(["--otlp-grpc-endpoint", "127.0.0.1:0"])
            .args(["--otlp-http-endpoint", &format!("127.0.0.1:{port}")])
            .args(["--otlp-exporter-endpoint", &receiver.url])
            .args(["--otlp-exporter-protocol", "http"])
            .stdout(Stdio::null()),
    );
    await_port("Rotel", port);
    (process, format!("http://127.0.0.1:{port}"))
}

/// The server span of the request that got `reply`, and its children.
#[track_caller]
fn spans_of<'s>(spans: &'s [Value], reply: &Reply) -> (&'s Value, Vec<&'s Value>) {
    let id = reply.header("x-request-id").unwrap();
    let server = spans
        .iter()
        .find(|span| span["portcullis.request_id"] == id);
    let server = server.expect("a server span");

    let children = Vec::from_iter(spans.iter().filter(|span| span["parent"] == server["id"]));
    for child in &children {
        let times = [
            &server["start"],
            &child["start"],
            &child["end"],
            &server["end"],
        ];
        assert!(times.is_sorted_by_key(|time| time.as_u64()), "{child}");
        assert_eq!(child["trace"], server["trace"]);
    }
    (server, children)
}

/// The `traceparent` of a call that has this span.
fn naming(span: &Value) -> Option<String> {
    let [trace, id] = ["trace", "id"].map(|key| span[key].as_str().unwrap());
    Some(format!("00-{trace}-{id}-01"))
}

#[test]
fn a_real_collector_gets_a_span_for_each_request_attempt_and_lookup() {
    let (receiver, redis, (_held, dead)) = (receiver(), Redis::start(), refusing());
    let (_rotel, collector) = rotel(&receiver);
    let service = Backend::answering(|_| respond(200, &[("x-user", "ann")], "{}"));
    let backend = Backend::answering(|request| {
        let status = request.uri().path().strip_prefix("/status/");
        respond(status.map_or(200, |text| text.parse().unwrap()), &[], "")
    });

    let site = Site::new();
    site.write("keys.toml", key_entry("hook", "hunter2-key"));
    let config = format!(
        r#"
        [tracing]
        endpoint = "{collector}"

        [store.shared]
        url = "{redis}"
        timeout = "20s"

        [limit.shared]
        by = "ip"
        rate = "100/s"
        store = "shared"

        [upstream.pair]
        servers = ["{dead}", "{backend}"]

        [upstream.dead]
        servers = "{dead}"
        retries = 0

        {JWT_AUTH}
        tenant = "claim:org"
        account = {{ url = "{service}/hunter2/{{sub}}" }}

        {KEY_AUTH}
        token = "path:key"

        [[route]]
        match = "GET /users/{{id}}"
        auth = "users"
        limits = "shared"

        [[route]]
        match = "GET /hooks/{{key}}"
        auth = "keys"

        [[route]]
        match = "/status/{{code}}"
        auth = "none"

        [[route]]
        match = "/pair"
        auth = "none"
        upstream = "pair"

        [[route]]
        match = "/dead"
        auth = "none"
        upstream = "dead"
        "#,
        redis = redis.url(),
        backend = backend.url,
        service = service.url,
    );
    let mut gateway = site.start(&backend.url, &config);

    let token = jwt(json!({ "sub": "ann", "org": "acme" }));
    let headers = [
        &format!("Authorization: Bearer {token}"),
        &traceparent("01"),
        "tracestate: a=1",
        "tracestate: b=2",
        "Cookie: id=hunter2",
        "Host: api.test:8080",
    ];
    let admitted = gateway.get("/users/7?key=hunter2", &headers);
    let told = ["traceparent", "tracestate"].map(|name| backend.header(name));
    let refused = gateway.get("/users/7", &[]);
    let odd = gateway.send("BREW /status/404", &[], "");
    let failed = gateway.get("/status/500", &[]);
    let paired = [(); 2].map(|()| gateway.get("/pair", &[]));
    let unreachable = gateway.get("/dead", &[]);
    let hook = gateway.get("/hooks/hunter2-key", &[]);
    let astray = gateway.send("POST /hooks/hunter2-key", &[], "");

    stop(&mut gateway);
    let last = astray.header("x-request-id").unwrap();
    eventually("the spans", || has_received(&receiver, &last).then_some(()));
    assert!(!has_received(&receiver, "hunter2") && !has_received(&receiver, &token));
    let spans = spans(&receiver);

    let (server, children) = spans_of(&spans, &admitted);
    let expected = json!({
        "name": "GET /users/{id}", "kind": "SERVER", "failed": false,
        "trace": TRACE, "parent": CALLER, "state": "a=1,b=2", "service.name": "portcullis",
        "http.request.method": "GET", "http.route": "/users/{id}", "http.response.status_code": 200,
        "url.path": "/users/7", "url.scheme": "http", "network.protocol.version": "1.1",
        "server.address": "api.test", "server.port": 8080, "client.address": "127.0.0.1",
        "portcullis.tenant": "acme", "portcullis.reason": null,
    });
    assert_fields(server, expected);
    let [store, account, attempt] = children[..] else {
        panic!("{children:#?}");
    };
    let expected = json!({ "name": "EVALSHA", "kind": "CLIENT", "db.system.name": "redis" });
    assert_fields(store, expected);
    let expected = json!({
        "name": "GET", "kind": "CLIENT", "portcullis.lookup": "account check",
        "url.full": service.url, "http.response.status_code": 200,
    });
    assert_fields(account, expected);
    let expected = json!({
        "name": "GET", "kind": "CLIENT", "url.full": format!("{}/users/7", backend.url),
        "server.address": "127.0.0.1", "http.response.status_code": 200,
        "http.request.resend_count": null, "failed": false,
    });
    assert_fields(attempt, expected);
    assert_eq!(service.header("traceparent"), naming(account));
    assert_eq!(told, [naming(attempt), Some("a=1 | b=2".into())]);

    let (server, _) = spans_of(&spans, &refused);
    let line = gateway.logged(|line| line["request_id"] == server["portcullis.request_id"]);
    let expected = json!({
        "failed": false, "error.type": null, "http.response.status_code": 401,
        "portcullis.reason": "no_credential", "parent": "", "trace": line["trace_id"],
    });
    assert_fields(server, expected);

    let (server, children) = spans_of(&spans, &odd);
    let expected = json!({
        "name": "HTTP /status/{code}", "failed": false,
        "http.request.method": "_OTHER", "http.request.method_original": "BREW",
    });
    assert_fields(server, expected);
    let expected = json!({ "name": "HTTP", "failed": true, "error.type": "404" });
    assert_fields(children[0], expected);

    for (reply, of_server, of_attempt) in
        [(&failed, "500", "500"), (&unreachable, "502", "connect")]
    {
        let (server, children) = spans_of(&spans, reply);
        assert_fields(server, json!({ "failed": true, "error.type": of_server }));
        assert_fields(
            children[0],
            json!({ "failed": true, "error.type": of_attempt }),
        );
    }

    let mut attempts = paired.iter().map(|reply| spans_of(&spans, reply).1);
    let resent = attempts.find(|attempts| attempts.len() == 2).unwrap();
    assert_fields(resent[0], json!({ "error.type": "connect" }));
    let expected = json!({ "failed": false, "http.request.resend_count": 1 });
    assert_fields(resent[1], expected);

    let expected = json!({ "name": "GET /hooks/{key}", "http.response.status_code": 200 });
    assert_fields(spans_of(&spans, &hook).0, expected);
    let expected = json!({ "name": "POST", "http.route": null });
    assert_fields(spans_of(&spans, &astray).0, expected);
}

#[test]
fn forward_auth_introspection_and_key_rows_are_spans_too() {
    let (receiver, database, (_held, dead)) = (receiver(), Postgres::start(""), refusing());
    let service = Backend::answering(|_| respond(401, &[], ""));
    let config = format!(
        r#"
        [tracing]
        endpoint = "{receiver}"

        [auth.forward]
        type = "forward"
        url = "{service}"

        [auth.opaque]
        type = "introspection"
        url = "{dead}"
        client_id = "edge"
        client_secret = "hunter2"

        [auth.rows]
        type = "api_key"
        postgres = {{ url = "{database}", query = "SELECT 'ann' id, $1 hash", timeout = "20s" }}

        [[route]]
        match = "/forward"
        auth = "forward"

        [[route]]
        match = "/opaque"
        auth = "opaque"

        [[route]]
        match = "/rows"
        auth = "rows"
        "#,
        receiver = receiver.url,
        service = service.url,
        database = database.url,
    );
    let (mut gateway, _backend) = Gateway::start(&config);

    let headers = [
        "Authorization: Bearer hunter2",
        "X-API-Key: hunter2",
        "traceparent: nonsense",
        "tracestate: a=1",
    ];
    let replies = ["/forward", "/opaque", "/rows", "/rows"].map(|path| gateway.get(path, &headers));
    stop(&mut gateway);
    assert!(!has_received(&receiver, "hunter2"));

    let spans = spans(&receiver);
    let [forward, opaque, rows, cached] = replies.map(|reply| spans_of(&spans, &reply).1);
    let expected = json!({ "portcullis.lookup": "forward auth", "http.response.status_code": 401 });
    assert_fields(forward[0], expected);
    assert_eq!(service.header("traceparent"), naming(forward[0]));
    assert_eq!(service.header("tracestate"), None);

    let expected =
        json!({ "name": "POST", "portcullis.lookup": "introspection", "error.type": "connect" });
    assert_fields(opaque[0], expected);
    let expected = json!({ "kind": "CLIENT", "db.system.name": "postgresql", "failed": false });
    assert_fields(rows[0], expected);
    assert_eq!([rows.len(), cached.len()], [2, 1]);
}

#[test]
fn a_shared_lookup_is_one_call_and_a_wait() {
    let (receiver, service) = (receiver(), Puppet::new());
    let (mut gateway, _backend) = Gateway::start(&format!(
        r#"
        [server]
        threads = 1

        [tracing]
        endpoint = "{}"

        {JWT_AUTH}
        account = {{ url = "{}/{{sub}}", timeout = "30s" }}

        {GUARDED}
        "#,
        receiver.url,
        service.url()
    ));

    let login = bearer(json!({ "sub": "ann" }));
    let request = format!("GET / HTTP/1.1\r\nHost: a\r\n{login}\r\n\r\n");
    let (first, mut asked, _) = service.relay(&gateway, &request);
    let second = Wire::open(&gateway, &request);
    gateway.await_metric("requests_in_flight", &[], 2.0);
    asked.send("HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n");
    let replies = [first, second].map(|mut client| client.reply());
    stop(&mut gateway);

    let spans = spans(&receiver);
    let [call, wait] = replies.map(|reply| spans_of(&spans, &reply).1[0]);
    assert_fields(call, json!({ "name": "GET", "kind": "CLIENT" }));
    let expected = json!({ "name": "wait for account check", "kind": "INTERNAL", "failed": false });
    assert_fields(wait, expected);
}

#[test]
fn the_callers_decision_is_heeded_and_a_malformed_context_restarts() {
    let receiver = receiver();
    let (mut gateway, backend) = Gateway::start(&format!(
        r#"
        [tracing]
        endpoint = "{}"
        sample = 0

        [[route]]
        match = "/outside"
        auth = "none"
        request_headers.remove = "traceparent"

        {OPEN}
        "#,
        receiver.url
    ));

    let (sampled, capitals) = (traceparent("01"), traceparent("01").to_uppercase());
    for (headers, is_continued, flags) in [
        (&[&*sampled][..], true, "01"),
        (&[&traceparent("00")], true, "00"),
        (&[&traceparent("fe")], true, "02"),
        (&[&capitals], false, "00"),
        (&[&sampled, &sampled], false, "00"),
        (&[], false, "00"),
    ] {
        let reply = gateway.get("/", &[headers, &["tracestate: a=1"]].concat());
        let told = backend.header("traceparent").unwrap();
        let ["00", trace, parent, told_flags] = Vec::from_iter(told.split('-'))[..] else {
            panic!("{told}");
        };

        assert_eq!((trace == TRACE, told_flags), (is_continued, flags));
        assert_ne!(parent, CALLER);
        assert_eq!(backend.header("tracestate").is_some(), is_continued);

        let id = reply.header("x-request-id").unwrap();
        let line = gateway.logged(|line| line["request_id"] == id);
        assert_eq!(line["trace_id"], trace);
    }

    gateway.get("/outside", &[&traceparent("00")]);
    assert_eq!(backend.header("traceparent"), None);

    stop(&mut gateway);
    assert_eq!(spans(&receiver).len(), 2);
}

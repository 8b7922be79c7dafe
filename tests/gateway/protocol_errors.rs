//! `errors.upstream = "auto"`: real clients see through the gateway what they see direct.

use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::harness::*;

const AUTO: &str = "[defaults]\nerrors.upstream = \"auto\"\n";

/// A server behind two gateways. The one that rewrites shows that a test can tell the difference.
struct Ways {
    direct: String,
    auto: Gateway,
    rewrite: Gateway,
    _server: Process,
}

impl Ways {
    fn to(server: &mut Command, port: u16) -> Self {
        let process = Process::start(server.stdout(Stdio::null()).stderr(Stdio::null()));
        let direct = format!("http://127.0.0.1:{port}");
        let ways = Self {
            auto: Site::new().start(&direct, &format!("{AUTO}{OPEN}")),
            rewrite: Site::new().start(&direct, OPEN),
            direct,
            _server: process,
        };
        await_port(&format!("{server:?}"), port);
        ways
    }

    fn urls(&self) -> [String; 3] {
        let url = |gateway: &Gateway| format!("http://{}", gateway.addresses[0]);
        [self.direct.clone(), url(&self.auto), url(&self.rewrite)]
    }

    /// Runs a client that prints a list of what it saw at each URL. It returns what it saw direct.
    #[track_caller]
    fn compare(&self, client: &mut Command) -> Value {
        let output = stdout_of(client.args(self.urls()));
        let [direct, auto, rewrite]: [Value; 3] = serde_json::from_slice(&output).unwrap();
        assert_eq!(auto, direct);
        assert_ne!(rewrite, direct);
        direct
    }
}

/// A program that sees none of the user's settings.
fn isolated(program: impl AsRef<std::ffi::OsStr>, home: &Site) -> Command {
    let mut command = Command::new(program);
    command
        .env_clear()
        .env("PATH", std::env::var("PATH").unwrap())
        .env("HOME", home.path(""))
        .current_dir(home.path(""));
    command
}

/// The page at `url`, once its scripts have run in Chromium.
fn browse(site: &Site, url: &str) -> String {
    succeed(chromium(site).args(["--virtual-time-budget=20000", url]))
}

/// What the client of a script in the manner of `peers.py` sees of its server.
#[track_caller]
fn compare_peer(script: &str) -> Value {
    let (home, port) = (Site::new(), free_port());
    let python = |command: &str| {
        let mut python = isolated(repo(".tools/venv/bin/python"), &home);
        python.arg(repo("tests/clients").join(script)).arg(command);
        python
    };

    Ways::to(python("serve").arg(port.to_string()), port).compare(&mut python("call"))
}

#[test]
fn the_openai_client_raises_what_it_raises_direct() {
    let seen = compare_peer("openai_peer.py");

    assert_eq!(seen["good"], "Hello");
    assert_eq!(seen["missing"][2], "model");
    assert_eq!(seen["costly"][0], "RateLimitError");
    assert_eq!(seen["broken"][1], "server_error");
}

#[test]
fn boto3_raises_what_it_raises_direct() {
    let seen = compare_peer("aws_peer.py");

    assert_eq!(seen["read"], "meow");
    assert_eq!(seen["get"][0], "NoSuchKey");
    assert_eq!(seen["head"][0], "ClientError");
    assert_eq!(seen["list"][0], "NoSuchBucket");
    assert_eq!(seen["queue"][0], "QueueDoesNotExist");
}

#[test]
fn the_mcp_client_raises_what_it_raises_direct() {
    let seen = compare_peer("mcp_peer.py");

    assert_eq!(seen["sum"], json!({ "result": 3 }));
    assert_eq!(seen["missing"]["code"], -32602);
}

#[test]
fn an_oauth_client_raises_what_it_raises_direct() {
    let (home, port) = (Site::new(), free_port());
    let node = |script: &str| {
        let mut node = isolated("node", &home);
        node.arg(repo("tests/clients").join(script));
        node
    };

    let ways = Ways::to(node("oidc_issuer.mjs").arg(port.to_string()), port);
    let seen = ways.compare(&mut node("oauth_client.mjs"));

    assert_eq!(seen["granted"], "bearer");
    assert_eq!(seen["grant"][2], "unsupported_grant_type");
    assert_eq!(seen["secret"][2], "invalid_client");
    assert_eq!(seen["challenge"][0], "WWWAuthenticateChallengeError");
}

#[test]
fn promtool_and_prometheus_own_page_read_what_they_read_direct() {
    let (home, port) = (Site::new(), free_port());
    home.write("prometheus.yml", "");
    let mut server = isolated("prometheus", &home);
    server.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
    server.arg(format!("--web.listen-address=127.0.0.1:{port}"));
    let ways = Ways::to(&mut server, port);
    eventually("Prometheus to be ready", || {
        (ways.auto.get("/-/ready", &[]).status == 200).then_some(())
    });

    for (query, printed, fails) in [
        ("1+1", "scalar: 2", false),
        ("sum(", "bad_data", true),
        (
            r#"label_replace(vector(1),"a","b","c","(")"#,
            "execution",
            true,
        ),
    ] {
        let [direct, auto, rewrite] = ways.urls().map(|url| {
            let mut promtool = isolated("promtool", &home);
            promtool.args(["query", "instant", "--time=1", &url, query]);
            let output = promtool.output().unwrap();
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
        });

        assert!(direct.contains(printed), "{direct}");
        assert_eq!(auto, direct);
        assert_eq!(rewrite != direct, fails, "{rewrite}");
    }

    // The page asks for gzip, and shows `error` as text.
    let [direct, auto, _] = ways.urls().map(|url| {
        let url = format!("{url}/api/v1/query?query=sum(");
        home.curl(&["--compressed", "-H", "Accept-Encoding: gzip", &url])
    });
    assert!(direct.json()["error"].is_string());
    assert_eq!((auto.status, &auto.body), (400, &direct.body));
    assert_eq!(auto.header("content-encoding").unwrap(), "gzip");
}

#[test]
fn expresss_page_goes_to_a_browser_and_the_envelope_to_a_script() {
    let (home, port) = (Site::new(), free_port());
    let mut express = isolated("node", &home);
    express.arg(repo("tests/clients/express_errors.mjs"));
    let ways = Ways::to(express.arg(port.to_string()), port);

    let url = format!("{}/nothing", ways.urls()[1]);
    assert!(browse(&home, &url).contains("<pre>Cannot GET /nothing</pre>"));

    for path in ["/nothing", "/taken", "/crash"] {
        let [auto, rewrite] = [&ways.auto, &ways.rewrite].map(|gateway| {
            let reply = gateway.get(path, &["Accept: */*"]);
            let error = with(&reply.json()["error"], json!({ "request_id": "any" }));
            (reply.status, error)
        });
        assert_eq!(auto, rewrite);
    }
}

#[test]
fn a_protocols_error_passes_whole_however_large_or_compressed() {
    let large = json!({ "jsonrpc": "2.0", "error": { "code": -1, "data": "x".repeat(3 << 20) } });
    let large = large.to_string().into_bytes();
    let small = br#"{"errors":[{"message":"No such field"}]}"#.to_vec();

    for (coding, body) in [
        ("gzip", gzip(&large)),
        ("gzip", gzip(&small)),
        ("identity", large),
        ("identity", small),
    ] {
        let sent = body.clone();
        let backend = Backend::answering(move |_| {
            let headers = [("content-encoding", coding), ("etag", "\"a\"")];
            respond(500, &headers, "").map(|_| sent.clone())
        });
        let gateway = Site::new().start(&backend.url, &format!("{AUTO}{OPEN}"));

        let reply = gateway.get("/", &[]);
        assert!(reply.status == 500 && reply.body == body, "{coding}");
        assert_eq!(
            ["content-encoding", "etag", "content-length"].map(|name| reply.header(name).unwrap()),
            [coding, "\"a\"", &body.len().to_string()]
        );
    }
}

#[test]
fn a_protocols_error_streams_and_one_cut_short_never_looks_whole() {
    let (gateway, puppet) = Puppet::behind(AUTO);
    let head = "HTTP/1.1 500 Oops\r\nTransfer-Encoding: chunked\r\n\r\n";
    let chunk = |text: &str| format!("{:x}\r\n{text}\r\n", text.len());

    for ends_well in [false, true] {
        let (mut client, mut backend, _) = puppet.relay(&gateway, GET);
        backend.send(head).send(chunk(r#"{"json"#));
        backend.send(chunk(r#"rpc":"2.0","#));

        // The client has the start while the backend still holds the rest.
        assert!(client.head().starts_with("http/1.1 500"));
        assert!(client.until(r#"{"jsonrpc":"2.0","#).is_some());

        backend.send(chunk(r#""id":1}"#));
        if ends_well {
            backend.send(chunk(""));
        }
        drop(backend);
        assert!(client.until(r#""id":1}"#).is_some());
        assert_eq!(client.until("0\r\n\r\n").is_some(), ends_well);
    }
}

#[test]
fn a_body_that_may_be_a_protocols_has_the_routes_time_to_show_it() {
    // Under "rewrite", the upstream's timeout would end the wait.
    let puppet = Puppet::new();
    let config = format!(
        r#"
        {AUTO}
        [upstream.api]
        servers = "{}"
        timeout = "50ms"

        [[route]]
        match = "/hasty"
        auth = "none"
        timeout = "2s"

        {OPEN}
        timeout = "1min"
        "#,
        puppet.url()
    );
    let gateway = Site::new().start(NOWHERE, &config);
    let start = "HTTP/1.1 400 Bad Request\r\nContent-Length: 25\r\n\r\n{\"error\":";

    let (mut patient, mut slow, _) = puppet.relay(&gateway, GET);
    slow.send(start);

    // Meanwhile, one that never shows a shape gets its envelope.
    let (mut hasty, mut stalled, _) = puppet.relay(&gateway, &GET.replacen('/', "/hasty", 1));
    stalled.send(start);
    assert_eq!(hasty.reply().json()["error"]["code"], "bad_request");

    slow.send("\"invalid_grant\"}");
    assert_eq!(patient.reply().text(), r#"{"error":"invalid_grant"}"#);
}

#[test]
fn errors_with_no_body_pass_if_their_headers_say_all() {
    let backend = Backend::answering(|request| match request.uri().path() {
        "/oauth" => respond(401, &[("www-authenticate", "Bearer error=\"x\"")], ""),
        "/s3" => respond(404, &[("x-amz-request-id", "1")], "<Error/>"),
        _ => respond(404, &[], ""),
    });
    let gateway = Site::new().start(&backend.url, &format!("{AUTO}{OPEN}"));

    for (request, length) in [("GET /oauth", "0"), ("HEAD /s3", "8")] {
        let reply = gateway.send(request, &[], "");
        assert_eq!(reply.header("content-length").unwrap(), length);
        assert_eq!(reply.header("content-type"), None);
    }
    assert_eq!(gateway.get("/", &[]).json()["error"]["code"], "not_found");
}

#[test]
fn a_grpc_web_client_on_another_origin_reads_a_refusal_and_a_backends_status() {
    let page = Backend::answering(|request| {
        let (file, content_type) = match request.uri().path() {
            "/grpc-web.js" => ("node_modules/grpc-web/index.js", "text/javascript"),
            _ => ("grpc_web.html", "text/html"),
        };
        let text = std::fs::read_to_string(repo("tests/clients").join(file)).unwrap();
        respond(200, &[("content-type", content_type)], text)
    });
    let backend = Backend::answering(|request| {
        let headers = [
            (
                "content-type",
                request.headers()["content-type"].to_str().unwrap(),
            ),
            ("grpc-status", "5"),
            ("grpc-message", "No pet"),
        ];
        respond(200, &headers, "")
    });
    let config = format!(
        r#"
        {JWT_AUTH}

        [defaults]
        cors.origins = "{}"
        error_codes.unauthorized.message = "100%25 sûr"

        [[route]]
        match = "/test.Pets/Open"
        auth = "none"

        {GUARDED}
        "#,
        page.url
    );
    let gateway = Site::new().start(&backend.url, &config);

    let port = gateway.addresses[0].rsplit(':').next().unwrap();
    let dom = browse(&gateway.site, &format!("{}/?{port}", page.url));
    let expected = "<title>16 100%25 sûr|5 No pet|16 100%25 sûr|5 No pet</title>";
    assert!(dom.contains(expected), "{dom}");

    for (sent, answered) in [
        ("grpc-web+proto", "grpc-web+proto"),
        ("grpc-web-text; charset=utf-8", "grpc-web-text"),
        ("grpc-web+a,text/html", "grpc"),
        ("grpc+proto", "grpc"),
    ] {
        let reply = gateway.send(
            "POST /",
            &[&format!("Content-Type: application/{sent}")],
            "",
        );
        assert_eq!(
            ["content-type", "grpc-message"].map(|name| reply.header(name).unwrap()),
            [&format!("application/{answered}"), "100%2525 s%C3%BBr"]
        );
    }
}

#[test]
fn check_notes_an_errors_table_that_drops_what_it_inherits() {
    let config = r#"
        [defaults]
        auth = "none"
        errors = { format = "problem", upstream = "auto" }

        [policy.raw]
        errors.upstream = "pass"

        [[route]]
        match = "/by-policy"
        policy = "raw"

        [[route]]
        match = "/both"
        errors.reasons = true

        [[route]]
        match = "/on-purpose"
        errors = { format = "standard", upstream = "rewrite" }

        [[route]]
        match = "/over-policy"
        policy = "raw"
        errors.upstream = "auto"
    "#;
    let site = Site::new();
    let notes = |acknowledged: &str| {
        let config = format!("{config}\n[check]\nacknowledge = [{acknowledged}]");
        site.configure(NOWHERE, &config);
        let (status, output) = site.cli(&["check", "--strict", "--json"]);
        let report: Value = serde_json::from_str(&output).unwrap();
        assert_eq!((status, &report["warnings"]), (0, &json!([])));

        let notes = report["notes"].as_array().unwrap().iter();
        Value::from_iter(notes.map(|note| json!([note["id"], note["note"]["message"]])))
    };
    let message = "this `errors` table drops the inherited `format`";
    let of_route = json!([
        "errors-not-inherited:/both",
        format!("{message} and `upstream`")
    ]);
    let of_policy = json!(["errors-not-inherited:policy.raw", message]);

    assert_eq!(notes(r#""errors-not-inherited""#), json!([]));
    assert_eq!(notes(r#""errors-not-inherited:/both""#), json!([of_policy]));
    assert_eq!(notes(""), json!([of_route, of_policy]));

    let (status, output) = site.cli(&["check", "--strict"]);
    assert_eq!(status, 0);
    assert!(
        output.contains("note[errors-not-inherited:policy.raw]"),
        "{output}"
    );
}

#[test]
fn init_writes_auto() {
    let site = Site::new();
    assert_eq!(site.cli(&["init"]).0, 0);

    let config: toml::Table = site.read("gateway.toml").parse().unwrap();
    assert_eq!(
        config["defaults"]["errors"]["upstream"].as_str(),
        Some("auto")
    );
}

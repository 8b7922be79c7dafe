//! Browser guards and error formats against a real browser, framework and client; and the audit file.

use std::process::{Command, Stdio};

use serde_json::json;

use crate::harness::*;

#[test]
fn in_chromium_an_allowed_page_reads_refusals_and_a_foreign_form_is_refused() {
    let page = Backend::answering(|request| {
        let api = format!("http://localhost:{}", request.uri().query().unwrap_or_default());
        let html = format!(
            "<iframe name=sink></iframe><form method=post target=sink action={api}/form></form><script>
            document.forms[0].submit();
            const ask = async () => {{
                const reply = await fetch('{api}/data', {{ headers: {{ Authorization: 'Bearer x' }}, credentials: 'include' }});
                return `${{(await reply.json()).error.code}}:${{reply.headers.has('retry-after')}}`;
            }};
            (async () => document.title = [await ask(), await ask()].join())();
            </script>"
        );
        http::Response::builder().header("content-type", "text/html").body(html.into()).unwrap()
    });
    let (gateway, backend) = Gateway::start(&format!(
        "{JWT_AUTH}[limit.once]\nby = \"ip\"\nrate = \"1/h\"\n[[route]]\nmatch = \"POST /form\"\nauth = \"none\"\ncsrf = \"browser\"\n\
         [[route]]\nmatch = \"GET /data\"\nauth = \"users\"\nlimits = \"once\"\ncors = {{ origins = \"{}\", credentials = true }}",
        page.url
    ));
    let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update \
                 --disable-sync --no-proxy-server --virtual-time-budget=20000 --dump-dom";
    let mut chromium = Command::new("timeout");
    chromium
        .args(["90", "chromium"])
        .args(flags.split(' '))
        .args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    chromium.arg("--host-resolver-rules=MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    chromium.arg(format!("--user-data-dir={}", gateway.site.path("profile").display()));
    let output =
        chromium.arg(format!("{}/?{}", page.url, gateway.addresses[0].rsplit(':').next().unwrap())).output().unwrap();
    let dom = String::from_utf8_lossy(&output.stdout);
    assert!(dom.contains("<title>unauthorized:false,rate_limited:true</title>"), "{dom}");
    assert_eq!(gateway.logged(|line| line["path"] == "/form")["reason"], "csrf");
    assert!(backend.seen().is_empty());
}

#[test]
fn expresss_own_errors_come_out_in_each_routes_format() {
    let port = free_port();
    let _app = Process::start(
        Command::new("node").arg(repo("tests/clients/express_errors.mjs")).arg(port.to_string()).stderr(Stdio::null()),
    );
    eventually("Express", || std::net::TcpStream::connect(("127.0.0.1", port)).ok());
    let route = |format| {
        format!(
            "[[route]]\nmatch = \"/{format}/{{*rest}}\"\nauth = \"none\"\nstrip_prefix = \"/{format}\"\nerrors = {{ format = \"{format}\" }}\n"
        )
    };
    let gateway = Site::new().start(
        &format!("http://127.0.0.1:{port}"),
        &["flat", "status", "success", "stack", "problem", "html"].map(route).concat(),
    );
    for (path, body) in [
        ("/flat/nothing", json!({ "error": "Cannot GET /nothing", "code": "not-found" })),
        ("/status/taken", json!({ "error": "name-taken", "message": "It is taken", "status": 409 })),
        (
            "/success/crash",
            json!({ "success": false, "error": { "code": "INTERNAL_ERROR", "message": "Internal error" } }),
        ),
        ("/stack/taken", json!({ "code": "name-taken", "message": "It is taken", "details": {} })),
    ] {
        assert_eq!(gateway.get(path, &[]).json(), body);
    }
    assert_eq!(gateway.get("/problem/taken", &[]).header("content-type").unwrap(), "application/problem+json");
    assert!(gateway.get("/html/taken", &[]).text().contains("<p>It is taken</p>"));
}

#[test]
fn stack_auths_client_reads_the_project_keys_examples_errors_into_its_own_classes() {
    let (site, backend) = (Site::new(), Backend::start());
    for name in ["client", "server", "admin"] {
        site.write(
            &format!("{name}-keys.toml"),
            format!("[[key]]\nid = \"k\"\ntenant = \"p\"\nhash = \"sha256:{}\"", sha256_hex(name)),
        );
    }
    for name in ["admin-token.pem", "access-token.pem"] {
        site.write(name, rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap().public_key_pem());
    }
    let example = std::fs::read_to_string(repo("examples/project-keys/gateway.toml")).unwrap();
    let gateway =
        site.start(&backend.url, &example.replace(":8080", ":0").replace("http://127.0.0.1:3000", &backend.url));
    let send = |path: &str, header: &str| {
        gateway.get(path, &["X-Stack-Project-Id: p", "X-Stack-Override-Error-Status: true", header])
    };
    let cases = [
        ("/users", "X-Stack-Secret-Server-Key: ", "ServerAuthenticationRequired"),
        ("/users", "X-Stack-Secret-Server-Key: client", "InvalidSecretServerKey"),
        ("/users?limit=0", "X-Stack-Secret-Server-Key: server", "SchemaError"),
        ("/api-keys", "X-Stack-Admin-Access-Token: x", "UnparsableAdminAccessToken"),
        ("/current-project", "X-Other: x", "ClientOrAdminAuthenticationRequired"),
    ];
    let bodies = cases.map(|(path, header, _)| {
        let reply = send(path, header);
        assert_eq!((reply.status, json!(reply.header("x-stack-known-error"))), (200, reply.json()["code"].clone()));
        reply.text()
    });
    let output = Command::new("node").arg(repo("tests/clients/stack_errors.mjs")).args(bodies).output().unwrap();
    assert_eq!(
        String::from_utf8_lossy(&output.stdout).lines().collect::<Vec<_>>(),
        cases.map(|(.., class)| class),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    assert_eq!(send("/users", "X-Stack-Secret-Server-Key: server").text(), "ok");
}

#[test]
fn state_changes_are_audited_to_a_file_that_sighup_reopens_and_shutdown_flushes() {
    let (mut gateway, _backend) = Gateway::start(&format!(
        "{JWT_AUTH}[log]\naudit = \"audit.jsonl\"\n[[route]]\nmatch = \"/\"\nauth = \"users\""
    ));
    std::fs::rename(gateway.site.path("audit.jsonl"), gateway.site.path("rotated")).unwrap();
    assert!(gateway.reload());
    let login = format!("Authorization: Bearer {}", jwt(json!({ "sub": "ann" })));
    let replies = [gateway.get("/", &[&login]), gateway.send("PUT /", &[], ""), gateway.send("PUT /", &[&login], "")];
    gateway.process.signal("TERM");
    gateway.process.0.wait().unwrap();
    let record: serde_json::Value =
        serde_json::from_slice(&std::fs::read(gateway.site.path("audit.jsonl")).unwrap()).expect("exactly one record");
    assert_eq!(
        (&record["principal"], &record["request_id"]),
        (&json!("ann"), &json!(replies[2].header("x-request-id")))
    );
}

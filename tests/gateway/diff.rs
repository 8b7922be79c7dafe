//! `diff`, by example and against the pipeline itself.

use serde_json::Value;

use crate::harness::*;

/// Ends within `[auth.users]`, so further keys of it may follow.
const SHARED: &str = r#"
    [[listener]]
    address = "127.0.0.1:0"

    [upstream.api]
    servers = "http://127.0.0.1:9"

    [defaults]
    upstream = "api"

    [auth.keys]
    type = "api_key"
    file = "absent.toml"

    [auth.users]
    type = "jwt"
    algorithms = "HS256"
    tenant = "claim:tenant"
    roles = "claim:role"
    scopes = "claim:scope"
"#;

const GUARDED: &str = r#"
    secret = ["the-first-secret"]
    issuer = ["https://one.example"]

    [limit.slow]
    by = "ip"
    rate = "10/min"

    [[route]]
    match = "/t/{tenant}/{*rest}"
    auth = "users"
    roles = ["admin", "owner"]
    scopes = ["write"]
    limits = ["slow"]
    tenant_match = { value = "path:tenant" }
    validate = { query = { type = "object", properties = { page = {} } }, refuse_unknown = true }
    cors = { origins = ["https://app.example"] }

    [[route]]
    match = "/feed"
    auth = ["keys", "none"]
"#;

fn diff(site: &Site, old: &str, new: &str) -> (i32, String) {
    site.write("old.toml", unindent(&format!("{SHARED}{old}")));
    site.write("new.toml", unindent(&format!("{SHARED}{new}")));

    let (status, output) = site.cli(&["diff", "old.toml", "new.toml"]);
    assert_eq!(status == 1, output.contains("Access widens."), "{output}");
    (status, output)
}

#[test]
fn each_widening_is_named_and_its_reverse_passes() {
    let site = Site::new();
    let in_shadow = r#"
        auth = "users"
        shadow = true
    "#;
    let new_route = r#"
        [[route]]
        match = "/new"
        auth = "none"

        [limit.slow]
    "#;
    let edits = [
        (
            r#"auth = "users""#,
            r#"auth = ["users", "keys"]"#,
            "auth: users → users or keys",
        ),
        (r#"["admin", "owner"]"#, "[]", "roles: admin, owner → none"),
        (r#"["write"]"#, "[]", "scopes: write → none"),
        (
            r#"{ value = "path:tenant" }"#,
            "false",
            "the tenant check is dropped",
        ),
        ("10/min", "20/min", "the limit slow is loosened"),
        (r#"["slow"]"#, "[]", "is dropped"),
        (
            r#"["https://one.example"]"#,
            r#"["https://one.example", "https://two.example"]"#,
            "now trusts the issuer https://two.example",
        ),
        (
            r#"["https://app.example"]"#,
            r#"["https://app.example", "https://new.example"]"#,
            "now trusts the origin https://new.example",
        ),
        (
            r#"["the-first-secret"]"#,
            r#"["the-first-secret", { env = "UNSET_SECOND_SECRET" }]"#,
            "`secret`",
        ),
        (r#"auth = "users""#, in_shadow, "open to anyone"),
        ("[limit.slow]", new_route, "is added"),
    ];

    for (from, to, said) in edits {
        let wider = GUARDED.replace(from, to);
        let (status, output) = diff(&site, GUARDED, &wider);
        assert!(
            status == 1 && output.contains(said) && !output.contains("first-secret"),
            "{to}: {output}"
        );
        let (status, output) = diff(&site, &wider, GUARDED);
        assert_eq!(status, 0, "the reverse of {to}: {output}");
    }
    assert_eq!(
        diff(&site, GUARDED, GUARDED),
        (0, "Nothing changes for callers.\n".into())
    );
}

#[test]
fn indirect_widenings_are_seen() {
    let export = r#"
        [[route]]
        match = "GET /t/{tenant}/export"
        auth = "none"
    "#;
    let capturing = format!("{GUARDED}{export}");

    let (status, output) = diff(&Site::new(), GUARDED, &capturing);
    assert!(
        status == 1 && output.contains("captures requests of \"/t/{tenant}/{*rest}\""),
        "{output}"
    );
    for (from, to) in [
        ("[\"keys\", \"none\"]", "\"none\""),
        ("refuse_unknown = true", "refuse_unknown = false"),
    ] {
        assert_eq!(
            diff(&Site::new(), GUARDED, &GUARDED.replace(from, to)).0,
            1,
            "{to}"
        );
    }
}

#[test]
fn what_a_backend_is_told_cannot_change_unseen() {
    let site = Site::new();
    let old = r#"
        secret = "the-first-secret"

        [[route]]
        match = "/v1/{*rest}"
        auth = "users"
        strip_prefix = "/v1"
        forward_headers = { X-Role = "claim:role" }
        request_headers = { set = { X-Edge = "the-edge-secret" } }
    "#;
    let edits = [
        (r#"strip_prefix = "/v1""#, "", "`strip_prefix`"),
        ("claim:role", "query:role", "claim:role → query:role"),
        (
            "the-edge-secret",
            "another-secret",
            "`request_headers.set.x-edge`",
        ),
    ];

    for (from, to, said) in edits {
        let (status, output) = diff(&site, old, &old.replace(from, to));
        assert!(status == 1 && output.contains(said), "{from}: {output}");
        assert!(!output.contains("-secret"), "{output}");
    }
}

#[test]
fn a_file_is_compared_by_its_contents_beside_each_config() {
    let site = Site::new();
    let route = r#"
        secret = "the-first-secret"

        [[route]]
        match = "/{*rest}"
        auth = "users"
        request_headers = { set = { X-Edge = { file = "edge.secret" } } }
    "#;
    for folder in ["old", "new"] {
        site.write(
            &format!("{folder}/gateway.toml"),
            format!("{SHARED}{route}"),
        );
        site.write(&format!("{folder}/edge.secret"), "one-secret");
    }
    let diff = || site.cli(&["diff", "old/gateway.toml", "new/gateway.toml"]);
    assert_eq!(diff(), (0, "Nothing changes for callers.\n".into()));

    site.write("new/edge.secret", "another-secret");
    let (status, output) = diff();
    assert!(status == 1 && !output.contains("-secret"), "{output}");
}

/// The choices for each line of a route.
const LINES: [&[&str]; 7] = [
    &[
        "match = '/a/{t}'",
        "match = 'GET /a/{t}'",
        "match = '/{t}/acme'",
        "match = 'POST /{t}/{*rest}'",
        "match = '/{x}/{t}'",
    ],
    &[
        "auth = 'users'",
        "auth = 'keys'",
        "auth = ['users', 'keys']",
        "auth = ['users', 'none']",
        "auth = 'none'",
    ],
    &[
        "",
        "",
        "roles = 'admin'",
        "roles = ['admin', 'member']",
        "scopes = 'write'",
        "tenants = 'acme'",
    ],
    &[
        "",
        "",
        "tenant_match = { value = 'path:t' }",
        "tenant_match = { value = 'path:t', except_roles = 'admin' }",
    ],
    &[
        "",
        "limits = 'one'",
        "limits = 'two'",
        "deny_ips = '192.0.2.0/24'",
        "allow_ips = '10.0.0.0/8'",
    ],
    &["", "", "host = 'api.example'", "host = '*.example'"],
    &["", "", "", "shadow = true"],
];

const CALLERS: [&str; 5] = [
    "",
    r#"headers = { Authorization = "Bearer junk" }"#,
    r#"
    as.auth = "users"
    as.claims = { sub = "ann", tenant = "acme", role = "member", scope = "write" }
    "#,
    r#"
    as.auth = "users"
    as.claims = { sub = "bob", tenant = "other", role = "admin" }
    repeat = 2
    "#,
    r#"as = { auth = "keys", claims = { id = "ci", tenant = "acme" } }"#,
];

/// For each of two routes, the index of its choice for each line.
type Routes = [[usize; LINES.len()]; 2];

/// The config, and whether it admits each request; `None` if it does not load.
fn admissions(site: &Site, routes: &Routes) -> Option<(String, Vec<bool>)> {
    let mut config = unindent(
        r#"
        secret = "s"

        [limit]
        one = { by = "ip", rate = "1/h" }
        two = { by = "ip", rate = "2/h" }
        "#,
    );
    for route in routes {
        config += "[[route]]\n";
        config.extend(
            route
                .iter()
                .zip(LINES)
                .flat_map(|(choice, line)| [line[*choice], "\n"]),
        );
    }
    site.write("gateway.toml", format!("{SHARED}{config}"));
    let report: Value =
        serde_json::from_str(&site.cli(&["test", "tests.toml", "--json"]).1).ok()?;
    Some((
        config,
        report["tests"]
            .as_array()?
            .iter()
            .map(|test| test["report"]["upstream"] == "api")
            .collect(),
    ))
}

#[test]
fn whatever_the_pipeline_newly_admits_is_reported_as_a_widening() {
    let (site, mut random) = (Site::new(), fastrand::Rng::with_seed(1));
    let requests = [
        "GET https://api.example/a/acme",
        "POST https://www.example/a/acme",
        "GET /a/other",
        "POST /acme/acme",
    ];
    let tests = requests.iter().flat_map(|request| {
        CALLERS.map(|caller| {
            format!(
                r#"
                [[test]]
                name = ""
                request = "{request}"
                {caller}
                expect.status = 200
                "#
            )
        })
    });
    site.write("tests.toml", tests.collect::<String>());

    // A random walk, on which each step changes one line and is judged in both directions.
    let mut routes: Routes = [[0; LINES.len()], [4, 0, 0, 0, 0, 0, 0]];
    let (mut known, mut widenings) = (admissions(&site, &routes).unwrap(), 0);
    for _ in 0..150 {
        let (mut next, line) = (routes, random.usize(..LINES.len()));
        next[random.usize(..2)][line] = random.usize(..LINES[line].len());
        let Some(found) = (next != routes).then(|| admissions(&site, &next)).flatten() else {
            continue;
        };
        for ((old, before), (new, after)) in [(&known, &found), (&found, &known)] {
            if before
                .iter()
                .zip(after)
                .any(|(before, after)| *after && !before)
            {
                widenings += 1;
                assert_eq!(diff(&site, old, new).0, 1, "OLD\n{old}\nNEW\n{new}");
            }
        }
        (routes, known) = (next, found);
    }
    assert!(
        widenings >= 20,
        "only {widenings} steps admitted anything new"
    );
}

#[test]
fn edits_of_the_shipped_config_fail_when_access_widens_and_only_then() {
    let (site, old) = (
        Site::new(),
        std::fs::read_to_string(repo("gateway.toml")).unwrap(),
    );
    site.write("old.toml", &old);
    let nodes = r#"auth = "nodes""#;
    let in_shadow = r#"
        auth = "nodes"
        shadow = true
    "#;
    let for_admins = r#"
        auth = "nodes"
        roles = "admin"
    "#;

    for (from, to, widens) in [
        (nodes, r#"auth = ["nodes", "none"]"#, 1),
        (nodes, in_shadow, 1),
        (nodes, for_admins, 0),
        ("GET /health", "GET /{*rest}", 1),
        ("tenant_match = {", "# {", 1),
        ("60/min", "600/min", 1),
        ("60/min", "6/min", 0),
        (
            "issuer = \"portcullis-demo\"",
            "issuer = [\"portcullis-demo\", \"other\"]",
            1,
        ),
        ("[\"users\", \"keys\"]", "\"users\"", 0),
    ] {
        site.write("new.toml", old.replace(from, to));
        let (status, output) = site.cli(&["diff", "old.toml", "new.toml"]);
        assert!(
            status == widens && output.contains("Access"),
            "{to}: {output}"
        );
    }
}

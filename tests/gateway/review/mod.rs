//! `check`, `explain`, `test` and `schema`.

mod warnings;

use serde_json::{Value, json};

use crate::harness::*;

const POSTS: &str = r#"
    tenant = "claim:tenant"
    roles = "claim:role"

    [limit.slow]
    by = "principal"
    rate = "2/min"

    [[route]]
    match = "/t/{tenant}/posts"
    auth = "users"
    roles = "member"
    limits = "slow"
    tenant_match = { value = "path:tenant" }

    [[route]]
    match = "/{*rest}"
    auth = "none"
"#;

fn site(config: &str) -> Site {
    let site = Site::new();
    site.configure("http://127.0.0.1:9", config);
    site
}

#[test]
fn check_prints_each_routes_effective_policy() {
    let site = site(&format!("{JWT_AUTH}{POSTS}"));
    let (status, output) = site.cli(&["check"]);
    assert_eq!(status, 0, "{output}");

    let row = output
        .lines()
        .find(|line| line.starts_with("/t/{tenant}/posts"))
        .unwrap();
    assert!(
        [
            "users",
            "role member",
            "tenant = path:tenant",
            "slow 2",
            "api"
        ]
        .iter()
        .all(|cell| row.contains(cell))
    );
    assert!(
        !output.contains('\x1b') && !output.contains("a-test-secret"),
        "{output}"
    );
}

#[test]
fn explain_gives_the_precise_reason_and_its_line() {
    let site = site(&format!("{JWT_AUTH}{POSTS}"));
    let token =
        jwt(json!({ "sub": "ann", "tenant": "acme", "role": "member", "exp": 1_800_000_000 }));
    let header = format!("Authorization: Bearer {token}");
    let at = |time| {
        site.report(&[
            "explain",
            "GET",
            "/t/acme/posts",
            "-H",
            &header,
            "--at",
            time,
        ])
    };

    let late = at("2027-01-15T08:04:00Z");
    assert_eq!(
        (&late["status"], &late["reason"]),
        (&json!(401), &json!("expired"))
    );

    let step = late["steps"]
        .as_array()
        .unwrap()
        .iter()
        .find(|step| step["result"] == "refused")
        .unwrap();
    assert!(
        step["text"].as_str().unwrap().contains("4 min ago"),
        "{step}"
    );

    let config = site.read("gateway.toml");
    assert_eq!(
        config
            .lines()
            .nth(step["line"].as_u64().unwrap() as usize - 1),
        Some(r#"auth = "users""#)
    );

    let early = at("2027-01-15T07:00:00Z");
    assert_eq!(early["upstream"], "api");
    assert!(
        early["headers"]
            .as_array()
            .unwrap()
            .contains(&json!(["x-tenant-id", "acme"]))
    );
    assert_eq!(
        early["passed_over"],
        json!([r#""/{*rest}" is less specific"#])
    );
}

#[test]
fn explain_verifies_a_client_certificate() {
    let site = site(
        r#"
        [auth.nodes]
        type = "mtls"
        ca = "ca.pem"

        [[route]]
        match = "/"
        auth = "nodes"
        "#,
    );
    Ca::new(&site, "ca").issue(&site, "node", |_| {});
    Ca::new(&site, "other").issue(&site, "stranger", |_| {});
    let with = |file| site.report(&["explain", "GET", "/", "--cert", file]);

    assert!(
        with("node.pem")["headers"]
            .as_array()
            .unwrap()
            .contains(&json!(["x-principal-id", "node"]))
    );
    assert_eq!(with("stranger.pem")["reason"], "untrusted_certificate");
}

#[test]
fn explain_names_a_check_that_needs_the_network() {
    let config = format!(
        r#"
        {JWT_AUTH}
        revocation = {{ store = "shared", user = "revoke:{{sub}}" }}

        [store.shared]
        url = {{ env = "UNSET_STORE_URL" }}

        [[route]]
        match = "/"
        auth = "users"
        "#
    );
    let site = site(&config);

    let (status, output) = site.cli(&["explain", "GET", "/", "--as", r#"users={"sub":"ann"}"#]);

    assert!(
        status == 0 && output.contains("left out") && output.contains("The upstream api gets"),
        "{output}"
    );
}

#[test]
fn policy_tests_need_no_secret_and_simulate_the_clock() {
    let auth = r#"
        [auth.users]
        type = "jwt"
        algorithms = "HS256"
        secret = { env = "UNSET_JWT_SECRET" }
    "#;
    let site = site(&format!("{auth}{POSTS}"));
    let test = |name: &str, rest: &str| {
        format!(
            r#"
            [[test]]
            name = "{name}"
            request = "GET /t/acme/posts"
            as.auth = "users"
            as.claims = {{ sub = "ann", tenant = "acme", role = "member" }}
            {rest}
            "#
        )
    };

    let burst = test(
        "burst",
        r#"
        repeat = 3
        expect = { status = 429 }
        "#,
    );
    let paced = test(
        "paced",
        r#"
        repeat = 9
        every = "30s"
        expect = { upstream = "api", tenant = "acme" }
        "#,
    );
    let passing = burst + &paced;

    site.write("tests.toml", &passing);
    let (status, output) = site.cli(&["test", "tests.toml"]);

    assert!(
        status == 0 && output.contains("No test covers:\n  /{*rest}"),
        "{output}"
    );
    assert_eq!(site.cli(&["check"]).0, 1);

    site.write(
        "tests.toml",
        passing + &test("a <wrong> one", "expect = { status = 403 }"),
    );
    let (status, output) = site.cli(&["test", "tests.toml", "--junit", "report.xml"]);
    assert!(
        status == 1 && output.contains("the caller has a listed role"),
        "{output}"
    );

    let junit = site.read("report.xml");
    assert!(
        junit.contains(r#"tests="3" failures="1""#) && junit.contains("a &lt;wrong&gt; one"),
        "{junit}"
    );

    site.write("tests.toml", test("empty", "expect = {}"));
    assert_eq!(site.cli(&["test", "tests.toml"]).0, 1);
}

#[test]
fn the_schema_takes_the_shipped_config_and_refuses_a_misspelt_key() {
    let schema =
        jsonschema::validator_for(&serde_json::from_str(&Site::new().cli(&["schema"]).1).unwrap())
            .unwrap();
    let mut config: Value =
        toml::from_str(&std::fs::read_to_string(repo("gateway.toml")).unwrap()).unwrap();
    schema.validate(&config).unwrap();
    config["auth"]["users"]["audiense"] = "api".into();
    assert!(!schema.is_valid(&config));
}

#[test]
fn a_shadow_route_forwards_what_it_would_refuse_with_no_identity() {
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        {JWT_AUTH}

        [[route]]
        match = "/"
        auth = "users"
        roles = "admin"
        shadow = true
        "#
    ));

    assert_eq!(
        gateway.get("/", &[&bearer(json!({ "sub": "ann" }))]).status,
        200
    );
    assert_eq!(backend.header("x-principal-id"), None);
    assert_eq!(
        gateway.logged(|line| line["message"] == "would refuse")["reason"],
        "missing_role"
    );
}

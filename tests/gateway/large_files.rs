//! Under a memory limit a file either loads or is called too large, and a reload keeps what it can.

use serde_json::json;

use crate::harness::*;

const TOO_LARGE: &str = "too large to load within the memory limit";

/// The exit status and the output of `portcullis COMMAND` with this many MiB.
fn capped(site: &Site, mebibytes: usize, command: &str) -> (Option<i32>, String) {
    let caps = [&format!("-d {}", mebibytes << 10), "-t 120"];
    let output = site.capped(&caps, command).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    (output.status.code(), text)
}

fn numbered(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(line).collect()
}

fn keys(count: usize) -> String {
    numbered(count, |n| {
        format!("[[key]]\nid = \"user-{n}\"\nhash = \"sha256:{n:064x}\"\ntenant = \"acme\"\n")
    })
}

#[test]
fn a_config_of_63_mebibytes_is_called_too_large_under_512() {
    let site = Site::new();
    let route = "[[route]]\nmatch = \"/a\"\n";
    site.write("gateway.toml", route.repeat((63 << 20) / route.len()));

    for command in ["check", "run"] {
        let (status, text) = capped(&site, 512, command);
        assert!(status == Some(1) && text.contains(TOO_LARGE), "{text:.500}");
    }
}

#[test]
fn a_small_file_that_would_grow_past_the_limit_is_called_too_large() {
    let site = Site::new();
    let nested = "[".repeat(60) + &"]".repeat(60) + ",";
    let nested = format!("[{}[]]", nested.repeat(20_000));
    site.write("big.json", format!(r#"{{"keys":{nested}}}"#));
    site.write("keys.toml", format!("key = {nested}"));

    let public_key = "[auth.a]\ntype = 'jwt'\nalgorithms = 'RS256'\npublic_key = 'big.json'";
    let roles = numbered(3000, |n| format!("'role-{n}',"));
    let routes = numbered(5000, |n| format!("[[route]]\nmatch = '/{n}'\ncost = 2\n"));
    for config in [
        format!("a = {nested}"),
        numbered(20_000, |n| format!("k{n}{} = 1\n", ".a".repeat(40))),
        format!(
            "[policy]\n{}",
            numbered(100_000, |n| format!("p{n} = {{}}\n"))
        ),
        format!("{OPEN}validate.body = 'big.json'"),
        public_key.into(),
        KEY_AUTH.into(),
        format!("{JWT_AUTH}\n{routes}[defaults]\nauth = 'users'\nroles = [{roles}]"),
    ] {
        site.configure(NOWHERE, &config);
        let (status, text) = capped(&site, 256, "check");
        assert!(
            status == Some(1) && text.contains(TOO_LARGE),
            "{config:.60}: {status:?} {text:.500}"
        );
    }
}

#[test]
fn many_keys_and_routes_load_under_a_limit() {
    let site = Site::new();
    site.write("keys.toml", keys(5000));
    let routes = numbered(1000, |n| {
        format!("[[route]]\nmatch = 'GET /r{n}/{{id}}'\nauth = 'keys'\nscopes = ['read']\n")
    });
    site.configure(NOWHERE, &format!("{KEY_AUTH}{routes}"));

    let (status, text) = capped(&site, 512, "check");
    assert!(
        status == Some(0) && text.contains("Routes: 1000."),
        "{text:.500}"
    );
}

#[test]
fn a_mistake_deep_in_a_key_file_is_shown_on_its_line() {
    let site = Site::new();
    site.configure(NOWHERE, KEY_AUTH);

    for (last, said) in [
        (keys(1), "keys.toml:20003"),
        ("[[key]]\nid = 7".into(), "keys.toml:20002"),
    ] {
        site.write("keys.toml", keys(5000) + &last);
        let (status, text) = site.cli(&["check"]);
        assert!(status == 1 && text.contains(said), "{text}");
    }
}

#[test]
fn a_reload_does_not_parse_an_unchanged_key_file_again() {
    let (site, backend) = (Site::new(), Backend::start());
    let roles = numbered(100, |n| format!("'r{n}',"));
    let file = keys(3000).replace("tenant", &format!("roles = [{roles}]\ntenant"));
    site.write("keys.toml", file + &key_entry("ann", "a-key"));
    let gateway = site.start(
        &backend.url,
        &format!("{KEY_AUTH}{}", GUARDED.replace("users", "keys")),
    );
    assert_eq!(gateway.verdict("X-API-Key: a-key"), "admitted");

    // A second copy of the keys would take 12 MiB.
    let before = gateway.memory("VmHWM");
    assert!(gateway.reload());
    assert_eq!(gateway.verdict("X-API-Key: a-key"), "admitted");
    let grown = (gateway.memory("VmHWM") - before) >> 10;
    assert!(grown < 8, "{grown}");

    site.write("keys.toml", keys(1));
    assert!(gateway.reload());
    assert_eq!(gateway.verdict("X-API-Key: a-key"), "unknown_key");
}

#[test]
fn a_verified_token_does_not_outlive_a_change_of_its_key_or_of_a_rule() {
    let (site, backend) = (Site::new(), Backend::start());
    let (key, other) = (Signer::new("ES256"), Signer::new("ES256"));
    let config = |rule: &str| {
        format!(
            r#"
            {GUARDED}

            [auth.users]
            type = "jwt"
            algorithms = "ES256"
            public_key = "key.pem"
            {rule}
            "#
        )
    };
    site.write("key.pem", key.pem());
    let gateway = site.start(&backend.url, &config(""));
    let login = key.bearer(json!({ "sub": "ann" }));

    for (trusted, rule, status) in [
        (&key, "", 200),
        (&other, "", 401),
        (&key, "", 200),
        (&key, "require_present = ['email']", 401),
    ] {
        site.write("key.pem", trusted.pem());
        site.configure(&backend.url, &config(rule));
        assert!(gateway.reload());
        assert_eq!(gateway.get("/", &[&login]).status, status, "{rule}");
    }
}

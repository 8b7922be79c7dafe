//! The examples' own policy tests, run on those very files; and the policy tools against the server.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn every_example_passes_its_policy_tests() {
    for name in ["nostr-service", "device-control-plane", "project-keys", "cookie-webapp", "console-and-api"] {
        let [config, tests] =
            ["gateway.toml", "tests.toml"].map(|file| repo(&format!("examples/{name}/{file}")).display().to_string());
        let (status, output) = Site::new().cli(&["test", &tests, "-c", &config]);
        assert_eq!(status, 0, "{name}: {output}");
    }
}

#[test]
fn a_shadow_route_forwards_what_it_would_refuse_with_no_identity() {
    let (gateway, backend) = Gateway::start(&format!(
        "{JWT_AUTH}[[route]]\nmatch = \"/\"\nauth = \"users\"\nroles = \"admin\"\nshadow = true"
    ));
    assert_eq!(gateway.get("/", &[&format!("Authorization: Bearer {}", jwt(json!({ "sub": "ann" })))]).status, 200);
    assert_eq!(backend.header("x-principal-id"), None);
    assert_eq!(gateway.logged(|line| line["message"] == "would refuse")["reason"], "missing_role");
}

/// Whether the pipeline admits each of a fixed set of requests.
fn admitted(site: &Site, config: &str) -> Vec<bool> {
    let (_, output) = site.cli(&["test", "t.toml", "--json", "-c", config]);
    let results: Value = serde_json::from_str(&output).unwrap_or_else(|_| panic!("{output}"));
    results["tests"].as_array().unwrap().iter().map(|test| test["report"]["upstream"] == "api").collect()
}

#[test]
fn diff_reports_a_widening_whenever_the_pipeline_admits_more() {
    let site = Site::new();
    let mut tests = String::new();
    for request in ["GET /a", "POST /a", "GET /a/b", "POST /a/b", "GET /a/t", "POST /b/t", "GET /a/b/c"] {
        for caller in [
            "[]",
            "{ auth = \"users\", claims = { sub = \"u\", t = \"t\" } }",
            "{ auth = \"users\", claims = { sub = \"u\", t = \"b\", r = \"x\" } }",
        ] {
            tests += &format!(
                "[[test]]\nname = \"n\"\nrequest = \"{request}\"\nas = {caller}\nexpect = {{ status = 200 }}\n"
            );
        }
    }
    site.write("t.toml", tests);
    const MATCHES: [&str; 6] = ["/{*t}", "/a/{*t}", "POST /a/{t}", "/a/{t}", "GET /{t}/b", "/{x}/{t}"];
    const POLICIES: [&str; 7] = [
        "auth = \"none\"",
        "auth = \"users\"",
        "auth = [\"users\", \"none\"]",
        "auth = \"users\"\nroles = \"x\"",
        "auth = \"users\"\nroles = \"x\"\nshadow = true",
        "auth = \"users\"\ntenants = \"t\"",
        "auth = \"users\"\ntenant_match = { value = \"path:t\" }",
    ];
    let seeded = Config {
        cases: 40,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 20,
        ..Config::default()
    };
    // An index past the policies leaves the route out.
    proptest!(seeded, |(old in prop::array::uniform6(0..11usize), at in 0..6usize, changed in 0..9usize)| {
        let mut new = old;
        new[at] = changed;
        for (file, choices) in [("old.toml", old), ("new.toml", new)] {
            let routes = MATCHES.iter().zip(choices).filter_map(|(pattern, choice)| Some(format!("[[route]]\nmatch = \"{pattern}\"\n{}\n", POLICIES.get(choice)?)));
            site.configure("http://127.0.0.1:1", &format!("{JWT_AUTH}tenant = \"claim:t\"\nroles = \"claim:r\"\n{}", routes.collect::<String>()));
            std::fs::rename(site.path("gateway.toml"), site.path(file)).unwrap();
        }
        if admitted(&site, "old.toml").into_iter().zip(admitted(&site, "new.toml")).any(|(before, after)| after && !before) {
            prop_assert!(site.cli(&["diff", "old.toml", "new.toml"]).1.contains("Access widens"));
        }
    });
}

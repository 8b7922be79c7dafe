//! What a browser keeps for a login: the session cookie, and `state` with its own cookie.
//!
//! The issuer's URL is a part of their key, and that provider is gone. So `explain` opens them. It
//! gives `provider_unavailable` at the point where a gateway would turn to the provider.

use serde_json::Value;

use super::facts::Facts;
use super::{V0_2_0, requests};

#[test]
fn a_released_session_and_a_login_under_way_last_as_long_as_they_did() {
    let (site, mut facts) = (V0_2_0.site_from("login"), Facts::default());
    let requests = requests::read(V0_2_0, "login/requests.toml");

    // Just before and after each end: of the login, of the tokens, and of the session.
    for (name, time) in [
        ("callback", "07:15"),
        ("callback", "07:16"),
        ("session", "06:55"),
        ("session", "06:56"),
        ("session", "18:45"),
        ("session", "18:46"),
    ] {
        let (request, at) = (&requests[name], format!("2026-12-20T{time}:00Z"));
        let (method, target) = request.send.split_once(' ').unwrap();
        let url = format!("https://app.example.com{target}");

        let mut explain = V0_2_0.portcullis(&site, &["explain", method, &url, "--json"]);
        explain.args(["--at", &at, "-H", &request.headers[0]]);
        let report = serde_json::from_slice(&explain.output().unwrap().stdout).unwrap();
        note_outcome(&format!("{name} at {time}"), &report, &mut facts);
    }

    facts.assert_include_recording(V0_2_0, "login.txt");
}

fn note_outcome(subject: &str, report: &Value, facts: &mut Facts) {
    facts.add(subject, report["reason"].as_str().unwrap_or("admitted"));

    for header in report["headers"].as_array().unwrap() {
        let [name, value] = [0, 1].map(|index| header[index].as_str().unwrap());
        if ["x-principal-id", "x-principal-roles", "x-tenant-id"].contains(&name) {
            facts.add(subject, format!("{name} {value}"));
        }
    }

    // A page about a failed login links to what was first asked for.
    let page = report["body"].as_str().unwrap_or_default();
    if let Some((_, link)) = page.split_once("href=\"") {
        facts.add(
            subject,
            format!("back to {}", link.split('"').next().unwrap()),
        );
    }
}

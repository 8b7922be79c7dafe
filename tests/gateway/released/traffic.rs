//! What a running gateway shows: headers, errors, metrics and the log.

use http::HeaderMap;
use serde_json::Value;

use super::facts::Facts;
use super::{V0_1_0, requests};
use crate::harness::*;

/// A gateway with some dependencies that answer and some that do not.
struct Scene {
    gateway: Gateway,
    backend: Backend,
    _key_set: Backend,
    _redis: Redis,
    _closed_port: socket2::Socket,
}

impl Scene {
    fn start() -> Self {
        let site = V0_1_0.site_from("traffic");
        let ca = Ca::new(&site, "ca");
        ca.issue(&site, "server", |_| {});
        ca.issue(&site, "node-1", |_| {});

        let keys = std::fs::read_to_string(site.path("jwks.json")).unwrap();
        let key_set = Backend::answering(move |_| respond(200, &[], &keys));
        let backend =
            Backend::answering(
                |request| match request.uri().path().split_once("/status/") {
                    Some((_, status)) => respond(status.parse().unwrap(), &[], ""),
                    None => respond(200, &[], "ok"),
                },
            );
        let redis = Redis::start();
        let (closed_port, closed_url) = refusing();

        let gateway = site.launch(
            V0_1_0
                .portcullis(&site, &["run"])
                .env("BACKEND_URL", &backend.url)
                .env("JWKS_URL", &key_set.url)
                .env("REDIS_URL", redis.url())
                .env("CLOSED_URL", &closed_url)
                .env("CLOSED_ACCOUNT_URL", format!("{closed_url}/{{sub}}"))
                .env("ACCOUNT_URL", format!("{}/status/{{sub}}", backend.url))
                .env(
                    "CLOSED_REDIS_URL",
                    closed_url.replace("http://", "redis://"),
                )
                .env(
                    "CLOSED_DATABASE_URL",
                    closed_url.replace("http://", "postgres://test@"),
                ),
        );
        for dependency in ["store", "server", "key set"] {
            await_message(&gateway, &format!("{dependency} is up"));
            await_message(&gateway, &format!("{dependency} is down"));
        }

        Self {
            gateway,
            backend,
            _key_set: key_set,
            _redis: redis,
            _closed_port: closed_port,
        }
    }

    /// Sends every request of both files.
    fn exercise(&self) {
        self.send_all("traffic/exchanges.toml");
        self.send_all("traffic/refusals.toml");
    }

    /// Returns each reply by its request's name, once all are counted and logged.
    fn send_all(&self, file: &str) -> Vec<(String, Reply)> {
        let mut replies = Vec::new();
        for (name, request) in requests::read(V0_1_0, file) {
            replies.push((name, request.send_to(&self.gateway)));
        }

        // The access line is the last trace that a request leaves.
        eventually("every access line", || {
            let mut lines = self.gateway.logs();
            lines.retain(|line| line["channel"] == "api");
            let is_logged = |reply| lines.iter().any(|line| is_about(line, reply));
            replies
                .iter()
                .all(|(_, reply)| is_logged(reply))
                .then_some(())
        });
        replies
    }
}

fn is_about(line: &Value, reply: &Reply) -> bool {
    line["request_id"] == reply.header("x-request-id").unwrap()
}

fn await_message(gateway: &Gateway, message: &str) {
    eventually(&format!("the log message {message:?}"), || {
        gateway
            .logs()
            .into_iter()
            .find(|line| line["message"] == message)
    });
}

#[test]
fn backends_and_clients_get_the_same_headers_and_error_bodies() {
    let Scene {
        gateway, backend, ..
    } = &Scene::start();
    let mut facts = Facts::default();

    for (name, request) in requests::read(V0_1_0, "traffic/exchanges.toml") {
        let forwarded_before = backend.seen().len();
        let reply = request.send_to(gateway);

        let subject = format!("{name}: client");
        facts.add(&subject, reply.status.to_string());
        note_headers(&subject, &reply.headers, &mut facts);
        note_error_body(&subject, &reply, &mut facts);

        if backend.seen().len() > forwarded_before {
            note_headers(
                &format!("{name}: backend"),
                backend.last().headers(),
                &mut facts,
            );
        }
    }

    let url = format!("https://{}/node", gateway.addresses[1]);
    let identity = ["--cert", "node-1.pem", "--key", "node-1.key"];
    let fixed = [
        "-H",
        "Host: localhost",
        "-H",
        "User-Agent:",
        "--cacert",
        "ca.pem",
        &url,
    ];
    let reply = gateway.site.curl(&[&identity[..], &fixed].concat());
    note_headers("client-certificate: client", &reply.headers, &mut facts);
    note_headers(
        "client-certificate: backend",
        backend.last().headers(),
        &mut facts,
    );

    facts.assert_include_recording(V0_1_0, "headers.txt");
}

/// Each member of a list is a fact of its own, so that the list may grow.
fn note_headers(subject: &str, headers: &HeaderMap, facts: &mut Facts) {
    let digits = regex::Regex::new("[0-9]+").unwrap();

    for (name, value) in headers {
        let value = value.to_str().unwrap();
        match name.as_str() {
            "date" | "content-length" => {}
            "authorization" | "client-cert" | "grpc-message" | "x-request-id"
            | "x-stack-request-id" => {
                facts.add(subject, name.as_str());
            }
            "ratelimit" | "retry-after" | "x-ratelimit-reset" => {
                facts.add(
                    subject,
                    format!("{name}: {}", digits.replace_all(value, "N")),
                );
            }
            _ => {
                for member in value.split(", ") {
                    facts.add(subject, format!("{name}: {member}"));
                }
            }
        }
    }
}

fn note_error_body(subject: &str, reply: &Reply, facts: &mut Facts) {
    if !reply
        .header("content-type")
        .is_some_and(|kind| kind.contains("json"))
    {
        return;
    }

    let body = reply.json();
    let mut fixed = vec!["code", "reason", "status", "success", "type"];
    // `error` is the code in the `status` format, and a message in the `flat` one.
    if body.get("status").is_some() {
        fixed.push("error");
    }
    facts.add_shape(subject, &body, &fixed);
}

#[test]
fn refusals_keep_their_status_code_reason_and_log_channel() {
    let scene = Scene::start();
    let replies = scene.send_all("traffic/refusals.toml");
    let log = scene.gateway.logs();

    let mut facts = Facts::default();
    for (name, reply) in replies {
        facts.add(&name, reply.status.to_string());
        if reply.status != 200 {
            facts.add(&name, format!("code {}", reply.json()["error"]["code"]));
        }

        for line in &log {
            if is_about(line, &reply)
                && let Some(reason) = line["reason"].as_str()
            {
                facts.add(&name, format!("logs {reason} on {}", line["channel"]));
            }
        }
    }

    facts.assert_include_recording(V0_1_0, "refusals.txt");
}

#[test]
fn metrics_keep_their_names_types_and_labels() {
    const LABELS_OF_FIXED_VALUES: [&str; 4] = ["log", "mode", "result", "state"];

    let scene = Scene::start();
    scene.exercise();
    let label = regex::Regex::new(r#"(\w+)="([^"]*)""#).unwrap();

    let text = scene.gateway.admin("/metrics").text();
    let mut facts = Facts::default();
    let mut family = "";
    for line in text.lines() {
        if let Some(declaration) = line.strip_prefix("# TYPE ") {
            let (name, kind) = declaration.split_once(' ').unwrap();
            facts.add(name, kind);
            family = name;
        } else if !line.starts_with('#') {
            for (_, [name, value]) in label.captures_iter(line).map(|found| found.extract()) {
                facts.add(family, format!("label {name}"));
                if LABELS_OF_FIXED_VALUES.contains(&name) {
                    facts.add(family, format!("label {name}={value}"));
                }
            }
        }
    }

    facts.assert_include_recording(V0_1_0, "metrics.txt");
}

#[test]
fn log_messages_keep_their_channels_and_fields() {
    let scene = Scene::start();
    scene.exercise();
    reload_upgrade_and_stop(&scene.gateway);

    let mut facts = Facts::default();
    for line in scene.gateway.logs() {
        let [channel, level, message] =
            ["channel", "level", "message"].map(|key| line[key].as_str().unwrap());
        facts.add_shape(&format!("{channel} {level} \"{message}\""), &line, &[]);
    }

    facts.assert_include_recording(V0_1_0, "logs.txt");
}

fn reload_upgrade_and_stop(gateway: &Gateway) {
    let site = &gateway.site;
    let config = std::fs::read_to_string(site.path("gateway.toml")).unwrap();

    site.write("gateway.toml", config.replace("threads = 1", "threads = 2"));
    assert!(gateway.reload());

    site.write("gateway.toml", "not TOML");
    assert!(!gateway.reload());
    gateway.process.signal("USR2");
    await_message(gateway, "upgrade failed");

    gateway.process.signal("TERM");
    await_message(gateway, "stopped");
}

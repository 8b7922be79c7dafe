//! Nostr events of other kinds, under the manual's recipe for a Blossom server.

use std::collections::HashMap;
use std::process::Command;
use std::sync::Mutex;

use super::*;

fn recipe() -> String {
    let manual = std::fs::read_to_string(repo("docs/nip98.md")).unwrap();
    let mut blocks = manual.split("```");
    let block = blocks.find(|block| block.starts_with("toml") && block.contains("24242"));
    block.unwrap()["toml".len()..].into()
}

/// Keeps blobs by their hash, and leaves all authorisation to the gateway.
fn blob_store() -> Backend {
    let blobs = Mutex::new(HashMap::new());
    Backend::answering(move |request| {
        let mut blobs = blobs.lock().unwrap();
        let name = &request.uri().path()[1..];

        match request.method().as_str() {
            "PUT" => {
                let hash = sha256_hex(request.body());
                blobs.insert(
                    hash.clone(),
                    String::from_utf8_lossy(request.body()).into_owned(),
                );
                respond(200, &[], json!({ "sha256": hash }))
            }
            "GET" if name.starts_with("list/") => {
                respond(200, &[], json!(Vec::from_iter(blobs.keys())))
            }
            "GET" if blobs.contains_key(name) => respond(200, &[], &blobs[name]),
            "DELETE" if blobs.remove(name).is_some() => respond(200, &[], ""),
            _ => respond(404, &[], ""),
        }
    })
}

#[test]
fn a_real_client_uploads_lists_downloads_and_deletes_within_what_it_signed() {
    let backend = blob_store();
    let config = recipe().replace("https://cdn.example.com", "http://127.0.0.1");
    let gateway = Site::new().start(&backend.url, &config);

    let output = succeed(
        Command::new("timeout")
            .args(["90", "node"])
            .arg(repo("tests/clients/blossom_client.mjs"))
            .arg(format!("http://{}", gateway.addresses[0])),
    );
    let printed: Value = serde_json::from_str(output.lines().next().unwrap()).unwrap();

    assert_eq!(
        printed["calls"],
        json!({
            "list": 1,
            "get": "a picture",
            "get_by_server": "a picture",
            "get_for_another_server": 401,
            "delete_with_an_upload_event": 401,
            "delete_for_another_blob": 401,
            "delete_expired": 401,
            "delete": true,
            "get_deleted": 404,
        })
    );
    assert_eq!(backend.header("x-principal-id").unwrap(), printed["pubkey"]);
}

#[test]
fn an_event_is_held_to_each_of_its_tags() {
    let (gateway, backend) = Gateway::start(&recipe());
    let (signer, soon) = (Nostr::new(), (now() + 600).to_string());
    let (blob, other) = (sha256_hex("a"), sha256_hex("b"));
    let (expires, x) = (["expiration", &*soon], ["x", &*blob]);
    let (get, delete) = (["t", "get"], ["t", "delete"]);
    let header = |tags: &[[&str; 2]]| Nostr::header(&signer.event(24242, 3600, tags));

    for (method, tags, reason) in [
        ("DELETE", &[delete, expires, x][..], "admitted"),
        ("DELETE", &[delete, expires], "missing_claim"),
        ("DELETE", &[expires, x], "missing_claim"),
        ("DELETE", &[delete, x], "missing_claim"),
        ("DELETE", &[get, expires, x], "wrong_claim"),
        ("GET", &[get, expires], "admitted"),
        ("GET", &[get, expires, ["x", &other]], "wrong_claim"),
        ("GET", &[get, expires, ["x", ""]], "wrong_claim"),
        ("GET", &[get, expires, ["expiration", "1"]], "expired"),
        ("GET", &[get, ["expiration", "inf"]], "malformed_credential"),
        (
            "GET",
            &[get, expires, ["server", "CDN.example.com"]],
            "admitted",
        ),
        (
            "GET",
            &[get, expires, ["server", "https://cdn.example.com/"]],
            "admitted",
        ),
        (
            "GET",
            &[get, expires, ["server", "cdn.example.com.test"]],
            "wrong_audience",
        ),
        (
            "GET",
            &[get, expires, ["server", "localhost"]],
            "wrong_audience",
        ),
        ("GET", &[get, expires, ["server", ""]], "wrong_audience"),
    ] {
        let reply = gateway.send(&format!("{method} /{blob}.png"), &[&header(tags)], "");
        assert_eq!(gateway.reason(&reply), reason, "{method} {tags:?}");
    }

    let forged = with(
        &signer.event(24242, 0, &[delete, expires]),
        json!({ "tags": [get, expires] }),
    );
    for (event, reason) in [
        (signer.event(1, 0, &[get, expires]), "wrong_kind"),
        (signer.event(27235, 0, &[get, expires]), "wrong_kind"),
        (
            with(&forged, json!({ "created_at": now() + 300 })),
            "not_yet_valid",
        ),
        (forged, "bad_signature"),
    ] {
        let reply = gateway.get(&format!("/{blob}"), &[&Nostr::header(&event)]);
        assert_eq!(gateway.reason(&reply), reason);
    }

    let upload = header(&[["t", "upload"], expires, x]);
    let unnamed = gateway.send("PUT /upload", &[&upload], "a");
    assert_eq!(gateway.reason(&unnamed), "wrong_claim");

    let (named, look_alike) = (format!("X-SHA-256: {blob}"), format!("X_SHA_256: {other}"));
    let reply = gateway.send("PUT /upload", &[&upload, &named, &look_alike], "a");
    assert_eq!((reply.status, backend.header("x_sha_256")), (200, None));
}

fn authenticator(settings: &str) -> String {
    format!(
        r#"
        [auth.users]
        type = "nip98"
        origins = "https://cdn.example.com"
        {settings}
        {GUARDED}
        "#
    )
}

#[test]
fn an_event_may_be_held_to_the_body_an_age_and_one_use() {
    let (gateway, _backend) = Gateway::start(&authenticator(
        r#"
        kind = 24242
        max_age = "10min"
        single_use = true
        tags = { t = ["upload", "media"], x = { body_sha256 = true } }
        "#,
    ));
    let hash = sha256_hex("a");
    let sign =
        |age| Nostr::header(&Nostr::new().event(24242, age, &[["t", "media"], ["x", &hash]]));
    let (fresh, old) = (sign(0), sign(700));

    for (header, body, reason) in [
        (&old, "a", "expired"),
        (&fresh, "b", "wrong_claim"),
        (&fresh, "a", "admitted"),
        (&fresh, "a", "replayed"),
    ] {
        assert_eq!(
            gateway.reason(&gateway.send("PUT /", &[header], body)),
            reason
        );
    }
}

#[test]
fn rules_that_would_not_bind_are_errors() {
    let site = Site::new();

    for (settings, message) in [
        ("kind = 1", "any event of this kind"),
        (
            "kind = 1; tags.x = { from = 'path:a', optional = true }",
            "any event of this kind",
        ),
        ("tags.t = 'get'", "is for another `kind`"),
        (
            "kind = 1; tags.t = 'get'; mode = 'reusable'",
            "are for kind 27235",
        ),
        (
            "kind = 1; tags.t = 'get'; single_use = true",
            "needs `max_age`",
        ),
        ("kind = 1; tags.t = []", "admits nobody"),
        (
            "kind = 1; tags.x.from = 'principal'",
            "where the request has",
        ),
        (
            "kind = 1; tags.x = { from = 'path:a', pattern = '.*' }",
            "needs a group",
        ),
        (
            "kind = 1; tags.x = { from = 'path:a', body_sha256 = true }",
            "takes the place of",
        ),
    ] {
        site.configure(NOWHERE, &authenticator(&settings.replace("; ", "\n")));
        let (status, output) = site.cli(&["check"]);

        assert!(
            status == 1 && output.contains(message),
            "{settings}: {output}"
        );
    }
}

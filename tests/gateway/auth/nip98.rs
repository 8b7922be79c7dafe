use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD};

use super::*;

fn start(settings: &str) -> (Gateway, Backend) {
    Gateway::start(&format!(
        r#"
        [auth.users]
        type = "nip98"
        origins = ["https://a.test", "https://b.test"]
        {settings}

        {GUARDED}
        "#
    ))
}

#[test]
fn events_from_nostr_tools_pass_for_the_request_that_they_name() {
    let (site, backend) = (Site::new(), Backend::start());
    let nostr = mint(&site)["nostr"].clone();
    let auth = |name, more: &str| {
        format!(
            r#"
            [auth.{name}]
            type = "nip98"
            origins = "https://api.example.test/"
            tenant = "principal"
            {more}

            [[route]]
            match = "/{name}"
            auth = "{name}"
            "#
        )
    };
    let reusable = format!(
        r#"
        mode = "reusable"
        grant = {{ admin = {} }}
        "#,
        nostr["npub"]
    );
    let gateway = site.start(
        &backend.url,
        &(auth("notes", "single_use = true") + &auth("any", &reusable)),
    );

    let send = |request: &str, header: &str, body: &str| {
        gateway.reason(&gateway.send(request, &[&format!("Authorization: {header}")], body))
    };
    let header = |name: &str| nostr[name].as_str().unwrap().to_owned();
    let event = STANDARD.decode(&header("again")[6..]).unwrap();
    let forged = String::from_utf8_lossy(&event).replace(r#""content":"""#, r#""content":"x""#);

    for (request, header, body, reason) in [
        ("GET /notes?page=3", header("get"), "", "wrong_url"),
        (
            "PUT /notes?page=2",
            header("get"),
            "",
            "wrong_signed_method",
        ),
        ("GET /notes?page=2", header("old"), "", "expired"),
        ("GET /notes?page=2", header("early"), "", "not_yet_valid"),
        ("GET /notes?page=2", header("note"), "", "wrong_kind"),
        (
            "GET /notes?page=2",
            format!("Nostr {}", STANDARD.encode(forged)),
            "",
            "bad_signature",
        ),
        ("GET /notes?page=2", header("get"), "", "admitted"),
        (
            "GET /notes?page=2",
            format!("Nostr {}", URL_SAFE_NO_PAD.encode(&event)),
            "",
            "admitted",
        ),
        ("GET /notes?page=2", header("again"), "", "replayed"),
        ("DELETE /notes?page=2", header("delete"), "", "admitted"),
        (
            "POST /notes?page=2",
            header("post"),
            r#"{ "a": 1 }"#,
            "wrong_payload",
        ),
        (
            "POST /notes?page=2",
            header("post"),
            r#"{"a":1}"#,
            "admitted",
        ),
        ("PUT /any", header("reusable"), "", "admitted"),
        ("GET /any?x", header("reusable"), "", "admitted"),
    ] {
        assert_eq!(send(request, &header, body), reason, "{request}");
    }

    assert_eq!(backend.header("x-tenant-id").unwrap(), nostr["pubkey"]);
    assert_eq!(backend.header("x-principal-roles").unwrap(), "admin");
    assert!(!gateway.output().contains("page="));
}

#[test]
fn every_spelling_of_base64_passes() {
    let (gateway, _backend) = start("");

    for padding in ["~~~???", "~~~???a", "~~~???aa"] {
        let event = Nostr::new().event(
            27235,
            0,
            &[
                ["u", "https://a.test/"],
                ["method", "GET"],
                ["pad", padding],
            ],
        );

        for engine in [STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD] {
            assert_eq!(
                gateway.verdict(&format!(
                    "Authorization: Nostr {}",
                    engine.encode(event.to_string())
                )),
                "admitted"
            );
        }
    }
}

#[test]
fn a_strict_event_is_for_its_own_host_and_its_own_method() {
    let (gateway, _backend) = start("");

    let event = Nostr::new().sign(0, &[["u", "https://a.test/"], ["method", "POST"]]);
    for (header, reason) in [
        ("Host: a.test", "admitted"),
        ("Host: gateway.internal", "admitted"),
        ("Host: B.test:443", "wrong_url"),
        ("X-HTTP-Method-Override: post", "admitted"),
        ("X-HTTP-Method-Override: DELETE", "wrong_signed_method"),
        ("X_Http_Method: DELETE", "wrong_signed_method"),
    ] {
        assert_eq!(
            gateway.reason(&gateway.send("POST /", &[&event, header], "")),
            reason,
            "{header}"
        );
    }
}

#[test]
fn the_payload_the_age_and_the_signer_can_be_demanded() {
    let (ann, banned, body) = (Nostr::new(), Nostr::new(), "{ \"a\" :\t1 }\n");
    let (gateway, _backend) = start(&format!(
        r#"
        require_payload = true
        max_age = "10min"
        deny = "{}"
        "#,
        banned.pubkey()
    ));

    let (url, method, payload) = (
        ["u", "https://a.test/"],
        ["method", "PUT"],
        ["payload", &*sha256_hex(body)],
    );

    for (event, body, reason) in [
        (ann.sign(500, &[url, method, payload]), body, "admitted"),
        (
            ann.sign(0, &[url, method, payload]),
            r#"{"a":1}"#,
            "wrong_payload",
        ),
        (ann.sign(0, &[url, method]), body, "wrong_payload"),
        (ann.sign(0, &[url, method]), "", "admitted"),
        (ann.sign(700, &[url, method]), "", "expired"),
        (
            ann.sign(0, &[["u", "https://other.test/"], url, method]),
            "",
            "malformed_credential",
        ),
        (banned.sign(0, &[url, method]), "", "signer_denied"),
    ] {
        assert_eq!(
            gateway.reason(&gateway.send("PUT /", &[&event], body)),
            reason
        );
    }
}

use super::*;

const URL: [&str; 2] = ["u", "https://api.example.com"];

fn start(admin: &Nostr) -> (Gateway, Backend) {
    let backend = Backend::answering(|request| match request.uri().path() {
        "/relays/new" => business(
            request,
            json!({ "error": "That subdomain is taken", "code": "subdomain-exists" }),
        ),
        "/relays/1" => business(
            request,
            json!({ "error": "It is active", "code": "relay-is-active" }),
        ),
        _ => business(request, json!({ "error": "panicked at src/db.rs" })),
    });
    let fill =
        |config: &str| config.replace("admin = []", &format!(r#"admin = ["{}"]"#, admin.pubkey()));
    (
        serve("nostr-service", &Site::new(), &backend, &[], fill),
        backend,
    )
}

#[test]
fn one_signature_serves_any_request_and_every_failure_is_the_same_401() {
    let (ann, other) = (Nostr::new(), Nostr::new());
    let (gateway, backend) = start(&Nostr::new());

    let unbound = [
        ["u", "https://other.test"],
        URL,
        ["method", "DELETE"],
        ["payload", "00"],
    ];

    for header in [ann.sign(600, &[URL]), ann.sign(0, &unbound)] {
        for request in ["POST /tenants", "POST /tenants", "GET /invoices/7?page=2"] {
            assert_intact(&gateway.send(request, &[&header], "{}"));
        }
    }

    let identity =
        ["x-principal-id", "x-tenant-id", "x-principal-roles"].map(|name| backend.header(name));
    assert_eq!(identity, [Some(ann.pubkey()), Some(ann.pubkey()), None]);

    let (good, foreign) = (ann.event(27235, 0, &[URL]), other.event(27235, 0, &[URL]));
    for header in [
        "Accept: */*".into(),
        "Authorization: Nostr !".into(),
        Nostr::header(&ann.event(1, 0, &[URL])),
        Nostr::header(&with(&good, json!({ "id": foreign["id"] }))),
        Nostr::header(&with(&good, json!({ "sig": foreign["sig"] }))),
        ann.sign(0, &[URL, ["u", "https://other.test"]]),
        ann.sign(0, &[]),
        ann.sign(1000, &[URL]),
    ] {
        let reply = gateway.send("POST /tenants", &[&header], "");
        let same =
            json!([401, { "error": "Authentication required", "code": "unauthorized" }, "Nostr"]);
        assert_eq!(
            json!([reply.status, reply.json(), reply.header("www-authenticate")]),
            same
        );
    }
}

#[test]
fn tenants_and_admins_reach_what_is_theirs() {
    let [ann, bob, admin] = [(); 3].map(|()| Nostr::new());
    let (gateway, backend) = start(&admin);

    let callers = [
        "Accept: */*".into(),
        ann.sign(0, &[URL]),
        bob.sign(0, &[URL]),
        admin.sign(0, &[URL]),
    ];

    for (request, statuses) in [
        ("GET /plans", [200, 200, 200, 200]),
        ("POST /stripe/webhook", [200, 200, 200, 200]),
        ("GET /identity", [401, 200, 200, 200]),
        ("POST /tenants", [401, 200, 200, 200]),
        ("GET /tenants", [401, 403, 403, 200]),
        ("GET /tenants/ANN", [401, 200, 403, 200]),
        ("PUT /tenants/ANN/relays", [401, 200, 403, 200]),
        ("GET /tenants/ANN/stripe/session", [401, 200, 403, 403]),
        ("PUT /relays/9", [401, 200, 200, 200]),
        ("GET /invoices/9", [401, 200, 200, 200]),
    ] {
        let request = request.replace("ANN", &ann.pubkey());
        assert_eq!(
            callers
                .each_ref()
                .map(|caller| gateway.send(&request, &[caller], "").status),
            statuses,
            "{request}"
        );
    }

    assert_eq!(backend.header("x-principal-roles").unwrap(), "admin");

    for request in ["GET /plans", "POST /stripe/webhook"] {
        assert_no_forged_identity(&backend, &[], |forged| gateway.send(request, forged, ""));
    }
}

#[test]
fn a_page_on_another_origin_signs_once_and_reads_answers_and_refusals() {
    let ann = Nostr::new();
    let (gateway, backend) = start(&Nostr::new());
    let (_site, open_site) = other_site();

    let header = ann.sign(0, &[URL]);
    let signed = json!({
        "Authorization": header.strip_prefix("Authorization: "),
        "Content-Type": "application/json",
    });
    let put = |tenant: &str, headers: &Value| {
        let url = format!("http://{}/tenants/{tenant}", gateway.addresses[0]);
        json!(["fetch", url, { "method": "PUT", "headers": headers, "body": "{}" }])
    };

    assert_in_browser(&[
        open_site,
        (put(&ann.pubkey(), &signed), json!([200])),
        (put("other", &signed), json!([403])),
        (put(&ann.pubkey(), &json!({})), json!([401])),
    ]);
    assert_eq!(backend.seen().len(), 1, "no preflight is forwarded");
}

#[test]
fn errors_are_flat_and_the_backends_codes_survive() {
    let (gateway, _backend) = start(&Nostr::new());

    let header = Nostr::new().sign(0, &[URL]);
    for (path, status, error, code) in [
        ("/tenants/other", 403, "Forbidden", "forbidden"),
        ("/nothing", 404, "Not found", "not-found"),
        ("/invoices?fail=500", 500, "Internal error", "internal"),
        (
            "/relays/new?fail=422",
            422,
            "That subdomain is taken",
            "subdomain-exists",
        ),
        ("/relays/1?fail=400", 400, "It is active", "relay-is-active"),
    ] {
        let reply = gateway.get(path, &[&header]);
        assert_eq!(
            (reply.status, reply.json()),
            (status, json!({ "error": error, "code": code }))
        );
    }
}

//! `type = "webhook"`, with signatures by the senders' own libraries.

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::*;

const NEW: &str = "whsec_dGhlIG5ldyBzZWNyZXQgb2YgYSB0ZXN0";
const OLD: &str = "whsec_anoldtestsecret";
const OTHER: &str = "whsec_c29tZW9uZSBlbHNl";
const BODY: &str = "{\"name\": \"Zoë\" }\r\n";

fn config(scheme: &str, settings: &str) -> String {
    format!(
        r#"
        [auth.users]
        type = "webhook"
        scheme = "{scheme}"
        secret = ["{NEW}", "{OLD}"]
        {settings}
        {GUARDED}
        "#
    )
}

fn deliver(gateway: &Gateway, headers: &str, body: impl AsRef<[u8]>) -> String {
    let headers: Vec<_> = headers.lines().collect();
    gateway.reason(&gateway.send("POST /hook", &headers, body))
}

fn standard(id: &str, time: u64, signature: &str) -> String {
    format!("Webhook-Id: {id}\nWebhook-Timestamp: {time}\nWebhook-Signature: {signature}")
}

fn sign<const N: usize>(site: &Site, script: &str, cases: [Value; N]) -> [String; N] {
    let signatures = ask_script(site, script, json!(cases[..]));
    std::array::from_fn(|index| signatures[index].as_str().unwrap().into())
}

#[test]
fn standard_webhooks_are_checked_over_the_bytes_as_sent() {
    let (gateway, backend) = Gateway::start(&config("standard", ""));
    let (site, time) = (&gateway.site, now());
    let heavy: Vec<u8> = (0..=255).cycle().take(300_000).collect();
    let bodies = [BODY.into(), Vec::new(), heavy, gzip(BODY.as_bytes())];
    for (index, body) in bodies.iter().enumerate() {
        site.write(&index.to_string(), body);
    }
    let cases = [0, 1, 2, 3].map(|file| json!([NEW, "m", time, file.to_string()]));
    let signatures = sign(site, "webhook_sender.py", cases);

    for (body, signature) in bodies.iter().zip(&signatures) {
        let headers = standard("m", time, signature) + "\nContent-Encoding: gzip";
        assert_eq!(deliver(&gateway, &headers, body), "admitted");
        assert_eq!(backend.last().body(), body);

        let longer = [body, &b" "[..]].concat();
        assert_eq!(deliver(&gateway, &headers, longer), "bad_signature");
    }

    let chunked = standard("m", time, &signatures[0]) + "\nTransfer-Encoding: chunked";
    let (first, rest) = BODY.split_at(3);
    let chunks = format!("3\r\n{first}\r\n{:x}\r\n{rest}\r\n0\r\n\r\n", rest.len());
    assert_eq!(deliver(&gateway, &chunked, chunks), "admitted");
    assert_eq!(backend.last().body(), BODY);
    assert_eq!(backend.header("x-principal-id").unwrap(), "users");
    assert_eq!(backend.header("webhook-signature").unwrap(), signatures[0]);
}

#[test]
fn a_standard_delivery_is_used_once_whichever_signature_it_shows() {
    let (gateway, _backend) = Gateway::start(&config("standard", "single_use = true"));
    let (site, time) = (&gateway.site, now());
    site.write("body", BODY);
    let [new, old, other, late, early, retry, ahead] = sign(
        site,
        "webhook_sender.py",
        [
            (NEW, time),
            (OLD, time),
            (OTHER, time),
            (NEW, time - 310),
            (NEW, time + 400),
            (OLD, time - 200),
            (NEW, time + 200),
        ]
        .map(|(secret, time)| json!([secret, "m", time, "body"])),
    );
    let sent = |signature: &str| standard("m", time, signature);
    let by_svix = |headers: String| headers.replace("Webhook-", "Svix-");

    for (headers, reason) in [
        (String::new(), "no_credential"),
        (sent(&other), "bad_signature"),
        (standard("n", time, &new), "bad_signature"),
        (standard("m", time + 1, &new), "bad_signature"),
        (sent(&new.replace("v1,", "v2,")), "wrong_algorithm"),
        (sent(&format!("{new} ").repeat(33)), "malformed_credential"),
        (sent(&new) + "\nSvix-Id: n", "malformed_credential"),
        (sent(&new).replace("-Id", "-No"), "malformed_credential"),
        (standard("m", time - 310, &late), "expired"),
        (standard("m", time + 400, &early), "not_yet_valid"),
        (sent(&format!("v9,x {other} {new} {old}")), "admitted"),
        (sent(&new), "replayed"),
        (sent(&old), "replayed"),
        (by_svix(sent(new.trim_end_matches('='))), "replayed"),
        (by_svix(standard("m", time - 200, &retry)), "admitted"),
        (standard("m", time + 200, &ahead), "admitted"),
    ] {
        assert_eq!(deliver(&gateway, &headers, BODY), reason, "{headers}");
    }

    // The body never comes, so an answer shows that it was not waited for.
    let stale = standard("m", time - 310, &late) + "\nContent-Length: 10\nExpect: 100-continue";
    assert_eq!(deliver(&gateway, &stale, ""), "expired");
    assert!(!gateway.output().contains(&NEW[6..]) && !gateway.output().contains(&new[3..]));
}

#[test]
fn a_public_key_checks_v1a_and_is_no_secret() {
    let (pair, time) = (Ed25519KeyPair::generate().unwrap(), now());
    let public = format!("whpk_{}", STANDARD.encode(pair.public_key()));
    let config = config("standard", "").replace(NEW, &public);
    let (gateway, _backend) = Gateway::start(&config.replace(OLD, &public));

    let signature = STANDARD.encode(pair.sign(format!("m.{time}.{BODY}").as_bytes()));
    let v1a = standard("m", time, &format!("v1a,{signature}"));
    let v1 = standard("m", time, &format!("v1,{}", STANDARD.encode([0; 32])));

    assert_eq!(deliver(&gateway, &v1a, BODY), "admitted");
    assert_eq!(deliver(&gateway, &v1a, "{}"), "bad_signature");
    assert_eq!(deliver(&gateway, &v1, BODY), "wrong_algorithm");
}

#[test]
fn stripe_and_github_deliveries_pass_once_as_their_senders_and_again_after_a_failure() {
    let redis = Redis::start();
    let config = format!(
        r#"
        {store}
        {JWT_AUTH}

        [auth.stripe]
        type = "webhook"
        scheme = "stripe"
        secret = ["{NEW}", "{OLD}"]
        window = "100s"
        single_use = true

        [auth.github]
        type = "webhook"
        scheme = "github"
        secret = ["{NEW}", "{OLD}"]
        single_use = {{ store = "shared" }}
        forward_credentials = false
        tenant = "principal"
        grant = {{ ci = "github" }}

        [upstream.down]
        servers = "{NOWHERE}"

        [[route]]
        match = "/down"
        auth = "github"
        upstream = "down"

        [[route]]
        match = "/both"
        auth = {{ all = ["github", "users"] }}

        [[route]]
        match = "/{{*rest}}"
        auth = ["stripe", "github"]
        "#,
        store = redis.as_store()
    );
    let backend = Backend::answering(|request| match request.uri().path() {
        "/broken" => respond(500, &[], ""),
        "/busy" => respond(429, &[], ""),
        "/unknown" => respond(404, &[], ""),
        _ => respond(200, &[], ""),
    });
    let (gateway, time) = (Site::new().start(&backend.url, &config), now());
    let [new, old, other, retry, late, hub, old_hub, other_hub] = sign(
        &gateway.site,
        "webhook_sender.mjs",
        [
            ("stripe", NEW, time),
            ("stripe", OLD, time),
            ("stripe", OTHER, time),
            ("stripe", NEW, time + 1),
            ("stripe", NEW, time - 110),
            ("github", NEW, 0),
            ("github", OLD, 0),
            ("github", OTHER, 0),
        ]
        .map(|(scheme, secret, time)| json!([scheme, secret, time, BODY])),
    );
    let stripe = |header: &str| format!("Stripe-Signature: {header}");
    let github = |header: &str| format!("X-Hub-Signature-256: {header}");
    let tag = |header: &str| header.rsplit('=').next().unwrap().to_uppercase();

    for (path, status) in [("/down", 502), ("/broken", 500), ("/busy", 429)] {
        let reply = gateway.send(&format!("POST {path}"), &[&github(&hub)], BODY);
        assert_eq!(reply.status, status);
    }
    for (headers, reason) in [
        (stripe(&other), "bad_signature"),
        (stripe(&late), "expired"),
        (stripe(&new.replace("v1", "v0")), "wrong_algorithm"),
        (stripe(&format!("{other},v1={}", tag(&old))), "admitted"),
        (stripe(&new), "replayed"),
        (stripe(&retry), "admitted"),
        (github(&other_hub), "bad_signature"),
        (github(&hub.replace("sha256", "sha1")), "wrong_algorithm"),
        (github(&hub).replace("-256", ""), "no_credential"),
        (github(&hub), "admitted"),
        (github(&hub) + "\nX-GitHub-Delivery: another", "replayed"),
        (github(&old_hub), "replayed"),
        (github(&format!("sha256={}", tag(&hub))), "replayed"),
    ] {
        assert_eq!(deliver(&gateway, &headers, BODY), reason, "{headers}");
    }
    assert_eq!(backend.header("x-tenant-id").unwrap(), "github");
    assert_eq!(backend.header("x-principal-roles").unwrap(), "ci");
    assert_eq!(backend.header("x-hub-signature-256"), None);

    // Neither a refusal nor a reload frees it.
    assert!(gateway.reload());
    assert_eq!(
        gateway.send("POST /down", &[&github(&hub)], BODY).status,
        401
    );
    assert_eq!(deliver(&gateway, &github(&hub), BODY), "replayed");

    let signed = |body: &str| {
        let tag = hmac_with(aws_lc_rs::hmac::HMAC_SHA256, NEW)(body.as_bytes());
        github(&format!("sha256={}", hex::encode(tag)))
    };
    let post = |path: &str, body: &str, more: &str| {
        let reply = gateway.send(&format!("POST {path}"), &[&signed(body), more], body);
        reply.status
    };
    let (nobody, ann) = ("Accept: */*", bearer(json!({ "sub": "ann" })));

    // A 4xx is the backend's verdict, and failures free a copy only so often.
    assert_eq!(post("/unknown", "a", nobody), 404);
    assert_eq!(post("/hook", "a", nobody), 401);
    for _ in 0..21 {
        assert_eq!(post("/broken", "b", nobody), 500);
    }
    assert_eq!(post("/broken", "b", nobody), 401);

    // Under `all`, it is used up only once every member has passed.
    assert_eq!(post("/both", "c", nobody), 401);
    assert_eq!(post("/both", "c", &ann), 200);
    assert_eq!(post("/both", "c", &ann), 401);

    let (url, header) = (format!("http://{}/hook", gateway.addresses[0]), signed("d"));
    let over_http2 = ["--http2-prior-knowledge", "-H", &header, "-d", "d", &url];
    assert_eq!(gateway.site.curl(&over_http2).status, 200);
    assert_eq!(backend.last().body(), "d");
    assert_eq!(post("/hook", "d", nobody), 401);
}

#[test]
fn a_sender_that_hangs_up_frees_nothing() {
    let puppet = Puppet::new();
    let gateway = Site::new().start(&puppet.url(), &config("github", "single_use = true"));
    let tag = hex::encode(hmac_with(aws_lc_rs::hmac::HMAC_SHA256, NEW)(b""));
    let header = format!("X-Hub-Signature-256: sha256={tag}");

    let request = format!("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\n{header}\r\n\r\n");
    let (client, _backend, _) = puppet.relay(&gateway, &request);
    drop(client);
    gateway.logged(|line| line["status"] == 499);

    assert_eq!(deliver(&gateway, &header, ""), "replayed");
}

#[test]
fn mistakes_are_named_and_stand_ins_need_no_secret() {
    let site = Site::new();
    for (config, message) in [
        (config("slack", ""), "slack"),
        (config("", "").replace("scheme = \"\"", ""), "`scheme`"),
        (config("stripe", "").replace("secret =", "#"), "`secret`"),
        (config("github", "window = '1min'"), "signs no time"),
        (config("github", "remember = '1d'"), "with `single_use`"),
        (config("standard", "").replace(OLD, "hush!"), "base64"),
        (config("standard", "").replace(OLD, "whsec_"), "empty"),
        (config("standard", "").replace(OLD, "whpk_hush"), "32 bytes"),
        (config("standard", "").replace(OLD, "whsk_hush"), "private"),
    ] {
        site.configure(NOWHERE, &config);
        let (status, output) = site.cli(&["check"]);
        assert!(status != 0 && output.contains(message), "{output}");
        assert!(
            !output.contains("hush") && !output.contains(NEW),
            "{output}"
        );
    }

    let unset = r#"{ env = "UNSET_SECRET" }"#;
    let config = config("github", "grant.ci = 'users'").replace(&format!("{NEW:?}"), unset);
    site.configure(NOWHERE, &config.replace(&format!("{OLD:?}"), unset));
    let explain = |more: &[&str]| site.cli(&[&["explain", "POST", "/"], more].concat()).1;

    let header = format!("X-Hub-Signature-256: sha256={}", "0".repeat(64));
    assert!(explain(&["-H", &header]).contains("use a stand-in"));
    assert!(explain(&["--as", "users={}"]).contains("x-principal-roles: ci"));
}

#[test]
fn a_longer_window_does_not_let_in_a_delivery_whose_record_has_left_the_store() {
    let (site, backend, redis) = (Site::new(), Backend::start(), Redis::start());
    let configure = |window: &str| {
        let keys = format!("single_use.store = 'shared'\nwindow = '{window}'");
        let store = format!("[store.shared]\nurl = '{}'\ntimeout = '20s'", redis.url());
        site.configure(&backend.url, &(config("standard", &keys) + &store));
    };
    site.write("body", BODY);
    let times = [now(), now() + 120];
    let cases = times.map(|time| json!([NEW, "m", time, "body"]));
    let signatures = sign(&site, "webhook_sender.py", cases);
    let [used, later] = [0, 1].map(|index| standard("m", times[index], &signatures[index]));

    configure("5m");
    site.set_clock("+0");
    let gateway = site.launch_on_set_clock();
    assert_eq!(deliver(&gateway, &used, BODY), "admitted");

    // Redis keeps the real time, so the record is ended for it.
    site.set_clock("+10m");
    redis.run("FLUSHALL");
    configure("1h");
    assert!(gateway.reload());

    assert_eq!(deliver(&gateway, &used, BODY), "replayed");
    assert_eq!(deliver(&gateway, &later, BODY), "admitted");
}

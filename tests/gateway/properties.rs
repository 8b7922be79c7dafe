//! Seeded property tests of the promises that matter most.

use std::collections::BTreeSet;
use std::io::{Read, Write};

use percent_encoding::percent_decode_str;
use proptest::prelude::*;
use serde_json::json;

use crate::harness::*;

/// A public catch-all beside protected routes, with no access log to fill.
fn guarded(settings: &str) -> (Gateway, Backend) {
    Gateway::start(&format!(
        r#"
        {JWT_AUTH}
        token = ["bearer", "cookie:login"]
        tenant = "claim:tenant"
        {settings}

        [log]
        access = false

        [[route]]
        match = "/admin/{{*rest}}"
        auth = "users"

        [[route]]
        match = "/users/{{id}}"
        auth = "users"

        [[route]]
        match = "/{{lang}}/staff/{{*rest}}"
        auth = "users"

        [[route]]
        match = "/{{*rest}}"
        auth = "none"
        "#
    ))
}

/// Strings that match. A bare `&str` as a strategy would be parsed again for each one.
fn matching(pattern: &str) -> impl Strategy<Value = String> + use<> {
    prop::string::string_regex(pattern).unwrap()
}

/// The path's segments under every mixture of the things that some backends do.
fn readings(path: &str) -> BTreeSet<Vec<String>> {
    let decode = |path: &str| percent_decode_str(path).decode_utf8_lossy().into_owned();
    let respellings: [fn(&str) -> String; 4] = [
        decode,
        decode,
        |path| path.replace('\\', "/"),
        str::to_lowercase,
    ];

    let mut spellings = BTreeSet::from([path.to_owned()]);
    for respell in respellings {
        let respelt = Vec::from_iter(spellings.iter().map(|path| respell(path)));
        spellings.extend(respelt);
    }

    spellings
        .iter()
        .flat_map(|path| (0..16).map(|habits| segments(path, habits)))
        .collect()
}

/// The path as a backend splits it, where each bit of `habits` is one thing that some do.
fn segments(path: &str, habits: u8) -> Vec<String> {
    let has = |bit: u8| habits >> bit & 1 == 1;
    let mut segments = Vec::new();

    for segment in path.split_terminator('/').skip(1) {
        match if has(0) {
            segment.split(';').next().unwrap()
        } else {
            segment
        } {
            "" if has(1) => {}
            "." if has(2) => {}
            ".." if has(2) => drop(segments.pop()),
            segment => segments.push(if has(3) {
                segment.trim_end_matches(['.', ' '])
            } else {
                segment
            }),
        }
    }

    segments.into_iter().map(Into::into).collect()
}

#[test]
fn no_backend_reads_an_admitted_path_as_a_protected_one() {
    let (gateway, backend) = guarded("");

    let pieces = "(admin|ADMIN|%61dmin|%2561dmin|users/|Users|/staff|/%53taff|pub|/|/|/|\\.|\\.\\.|%2e|%252e|;|;x|%2F|%252f|%5C|\\\\|%20|%00|%|é)";
    proptest!(seeded(3000), |(pieces in prop::collection::vec(matching(pieces), 0..6))| {
        let path = format!("/{}", pieces.concat());
        let reply = gateway.get(&path, &[]);
        prop_assert!(matches!(reply.status, 200 | 400 | 401), "{reply:?}");
        if reply.status == 200 {
            prop_assert_eq!(backend.last().uri().to_string(), path.clone());
            for read in readings(&path) {
                let protected = match read.iter().map(String::as_str).collect::<Vec<_>>()[..] {
                    ["admin", ..] => true,
                    ["users", value] | [value, "staff", ..] => !value.is_empty(),
                    _ => false,
                };
                prop_assert!(!protected, "{read:?}");
            }
        }
    });

    assert!(
        backend.seen().len() > 100,
        "ordinary paths are among the cases"
    );
}

/// A backend at `/base`, behind routes that change the path in every way.
fn mapped(routes: &str) -> (Gateway, Backend) {
    let backend = Backend::start();
    let config = format!(
        r#"
        route = [{routes}]

        [log]
        access = false

        [defaults]
        auth = "none"
        encoded_controls = true
        map_redirects = true

        {JWT_AUTH}
        "#
    );
    let gateway = Site::new().start(&format!("{}/base", backend.url), &config);
    (gateway, backend)
}

#[test]
fn no_backend_reads_an_admitted_path_or_destination_as_one_with_a_protected_affix() {
    let (gateway, backend) = mapped(
        r#"
        { match = ["/shop/{*rest}", "/shop/7"], strip_prefix = "/shop" },
        { match = ["/shop/{id}:purge", "/shop/key({id})", "/shop/$all"], auth = "users" },
        "#,
    );

    let pieces = "(:purge|:purge|:PURGE|%3Apurge|%253Apurge|key\\(|KEY%28|\\)|\\)|%29|\\$all|%24all|7|7|/|\\.|;|;v=1|%3B|%20|%0A|%2F)";
    proptest!(seeded(2000), |(pieces in prop::collection::vec(matching(pieces), 1..5), as_destination: bool)| {
        let rest = format!("/{}", pieces.concat());
        let reply = if as_destination {
            gateway.send("MOVE /shop/a", &[&format!("Destination: /shop{rest}")], "")
        } else {
            gateway.get(&format!("/shop{rest}"), &[])
        };
        prop_assert!(matches!(reply.status, 200 | 400 | 401), "{reply:?}");

        if reply.status == 200 {
            let forwarded = backend.header("destination").unwrap_or(backend.last().uri().to_string());
            prop_assert_eq!(forwarded, format!("/base{rest}"));
            for read in readings(&rest) {
                if let [name] = &read[..] {
                    let around = |prefix: &str, suffix: &str| {
                        let value = name.strip_prefix(prefix).and_then(|name| name.strip_suffix(suffix));
                        value.is_some_and(|value| !value.is_empty())
                    };
                    prop_assert!(!around("", ":purge") && !around("key(", ")") && name != "$all", "{name}");
                }
            }
        }
    });
    assert!(
        backend.seen().len() > 300,
        "ordinary paths are among the cases"
    );
}

#[test]
fn every_backend_reads_a_public_affix_and_a_rewrite_as_they_are_written() {
    let (gateway, backend) = mapped(
        r#"
        { match = "/same/{name}.json" },
        { match = "/bare/{name}.json", rewrite = "/store/{name}/view" },
        { match = "/typed/{name}", rewrite = "/store/{name}.json" },
        { match = "/{*rest}", auth = "users" },
        "#,
    );
    let shapes = [
        ("/same/*.json", "/base/same/*.json"),
        ("/bare/*.json", "/base/store/*/view"),
        ("/typed/*", "/base/store/*.json"),
    ];

    let pieces =
        "(a|a|B|\\.json|\\.|\\.|%2e|%252e|;|%3B|%253B|%2F|%252f|%255C|%3F|%23|%20|%0A|%25|%2500|é)";
    proptest!(seeded(2000), |(pieces in prop::collection::vec(matching(pieces), 1..4), shape in 0..shapes.len())| {
        let ((sent, forwarded), value) = (shapes[shape], pieces.concat());
        let reply = gateway.get(&sent.replace('*', &value), &[]);
        prop_assert!(matches!(reply.status, 200 | 400), "{reply:?}");

        if reply.status == 200 {
            let path = backend.last().uri().to_string();
            prop_assert_eq!(&path, &forwarded.replace('*', &value));
            let written = segments(forwarded, 0);
            for read in readings(&path) {
                prop_assert_eq!(read.len(), written.len(), "{:?}", read);
                for (read, written) in read.iter().zip(&written) {
                    let fits = match written.strip_prefix('*') {
                        Some(suffix) => read.len() > suffix.len() && read.ends_with(suffix),
                        None => read == written,
                    };
                    prop_assert!(fits, "{read} in {path}");
                }
            }
        }
    });
    assert!(
        backend.seen().len() > 300,
        "ordinary paths are among the cases"
    );
}

#[test]
fn no_client_header_reaches_the_backend_as_an_owned_one() {
    let (gateway, backend) = guarded("");
    let login = bearer(json!({ "sub": "ann", "tenant": "acme" }));
    let name = "((?i-u)x[-_.~](tenant[-_.~]id|principal[-_.~](id|roles|scopes)|auth[-_.~]method|request[-_.~]id|forwarded[-_.~](for|proto|host|prefix))|(?i-u)client[-_.~]cert)";
    proptest!(seeded(300), |(names in prop::collection::vec(matching(name), 1..4), protected: bool)| {
        let mut headers: Vec<_> = names.iter().map(|name| format!("{name}: forged")).collect();
        headers.extend([login.clone(), format!("Connection: x-tenant-id, {}", names[0])]);
        let headers: Vec<_> = headers.iter().map(String::as_str).collect();
        prop_assert_eq!(gateway.get(if protected { "/admin" } else { "/open" }, &headers).status, 200);
        prop_assert!(backend.last().headers().values().all(|value| value != "forged"));
        prop_assert_eq!(backend.header("x-tenant-id"), protected.then(|| "acme".into()));
    });
}

#[test]
fn no_altered_token_passes() {
    let (gateway, backend) = guarded("");

    let token = jwt(json!({ "sub": "ann", "tenant": "acme" }));
    let status = |token: &str| {
        gateway
            .get("/admin", &[&format!("Authorization: Bearer {token}")])
            .status
    };
    assert_eq!(status(&token), 200, "the true token is now cached");

    proptest!(seeded(500), |(at in 0..token.len(), cut in 0..3usize, insert in "[!-~]{0,2}")| {
        let altered = format!("{}{insert}{}", &token[..at], &token[(at + cut).min(token.len())..]);
        prop_assume!(altered != token);
        prop_assert_eq!(status(&altered), 401);
    });
    assert_eq!(backend.seen().len(), 1);
}

#[test]
fn no_altered_key_or_event_passes_as_someone_else() {
    let (site, backend, signer) = (Site::new(), Backend::start(), Nostr::new());
    site.write(
        "keys.toml",
        key_entry("ann", "acme_key_1") + &key_entry("bob", "acme_key_of_bob"),
    );
    let config = format!(
        r#"
        {KEY_AUTH}

        [auth.nostr]
        type = "nip98"
        mode = "reusable"
        origins = "https://a.test"

        [[route]]
        match = "/"
        auth = ["keys", "nostr"]
        "#
    );
    let gateway = site.start(&backend.url, &config);

    let event = signer
        .event(27235, 0, &[["u", "https://a.test"]])
        .to_string();
    let as_event: fn(&str) -> String = |text| {
        format!(
            "Authorization: Nostr {}",
            base64::Engine::encode(&base64::prelude::BASE64_STANDARD, text)
        )
    };
    let as_key: fn(&str) -> String = |text| format!("X-API-Key: {text}");

    for (text, line, principal) in [
        (&*event, as_event, signer.pubkey()),
        ("acme_key_1", as_key, "ann".into()),
    ] {
        assert_eq!(gateway.get("/", &[&line(text)]).status, 200);
        proptest!(seeded(300), |(at in 0..text.len(), cut in 0..3usize, insert in "[!-~]{0,2}")| {
            let altered = format!("{}{insert}{}", &text[..at], &text[(at + cut).min(text.len())..]);
            let status = gateway.get("/", &[&line(&altered)]).status;
            prop_assert!(status == 401 || (status == 200 && altered.eq_ignore_ascii_case(text)), "{altered}");
            prop_assert_eq!(&backend.header("x-principal-id").unwrap(), &principal);
        });
    }
}

#[test]
fn any_forwarded_address_or_cookie_gets_a_plain_answer() {
    let (gateway, backend) = guarded(
        r#"
        [server]
        trusted_proxies = "127.0.0.0/8"
        "#,
    );

    let addresses = "(192\\.0\\.2\\.1|127\\.0\\.0\\.9|2001:db8::1|unknown|[\\[\\]:, \"%é0-9]){0,6}";
    proptest!(seeded(300), |(addresses in matching(addresses), cookie in "(login|[=;\" .aé]){0,9}")| {
        let headers = [&*format!("X-Forwarded-For: {addresses}"), &*format!("Cookie: {cookie}")];
        prop_assert_eq!(gateway.get("/admin", &headers).status, 401);
        prop_assert_eq!(gateway.get("/open", &headers).status, 200);
        prop_assert!(backend.header("x-forwarded-for").unwrap().parse::<std::net::IpAddr>().is_ok());
    });
}

#[test]
fn the_backend_receives_exactly_the_requests_that_were_admitted() {
    let (gateway, backend) = guarded("");

    let bodies = "(|x|0\r\n\r\n|GET /smuggled HTTP/1\\.1\r\nHost: a\r\n\r\n){1,3}";
    proptest!(seeded(100), |(requests in prop::collection::vec((any::<bool>(), any::<bool>(), bodies), 1..6))| {
        let before = backend.seen().len();
        let mut stream = connect(&gateway.addresses[0]);
        let pipelined = requests.iter().map(|(open, chunked, body)| {
            let framed = match (chunked, body.len()) {
                (true, length @ 1..) => format!("Transfer-Encoding: chunked\r\n\r\n{length:x}\r\n{body}\r\n0\r\n\r\n"),
                (_, length) => format!("Content-Length: {length}\r\n\r\n{body}"),
            };
            format!("POST {} HTTP/1.1\r\nHost: a\r\n{framed}", if *open { "/open" } else { "/admin" })
        });
        stream.get_mut().write_all(pipelined.collect::<String>().as_bytes()).unwrap();
        let mut admitted = Vec::new();
        for (open, _, body) in &requests {
            let reply = read_reply(&mut stream, false);
            prop_assert_eq!(reply.status, if *open { 200 } else { 401 });
            admitted.extend(open.then(|| ("/open".to_owned(), body.as_bytes().to_vec())));
            if reply.header("connection").is_some() {
                prop_assert_eq!(stream.read(&mut [0]).unwrap(), 0);
                break;
            }
        }
        let seen: Vec<_> = backend.seen()[before..].iter().map(|request| (request.uri().to_string(), request.body().to_vec())).collect();
        prop_assert_eq!(seen, admitted);
    });
}

#[test]
fn a_body_that_broke_while_a_shadow_check_read_it_never_looks_complete() {
    let (gateway, backend) = Gateway::start(
        r#"
        [limit.trial]
        by = "body:/user"
        rate = "1/s"
        shadow = true

        [[route]]
        match = "/"
        auth = "none"
        limits = "trial"
        "#,
    );

    assert_eq!(
        gateway
            .send(
                "POST /",
                &["Transfer-Encoding: chunked"],
                "3\r\nabc\r\nzz\r\n"
            )
            .status,
        400
    );
    assert!(backend.seen().is_empty());
}

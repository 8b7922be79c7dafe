//! The limits in docs/security.md, from both sides, in a process that has little memory and CPU time.

use serde_json::json;

use crate::harness::*;

/// 512 MiB of data, and a minute of CPU. Past either, the kernel ends the process.
const CAPS: [&str; 2] = ["-d 524288", "-t 60"];

fn start(backend: &str, config: &str) -> Gateway {
    let site = Site::new();
    let config = format!(
        r#"
        {config}

        [server]
        threads = 1
        "#
    );
    site.configure(backend, &config);
    site.launch(&mut site.capped(&CAPS, "run"))
}

#[test]
fn heads_urls_and_credentials_pass_up_to_their_limits_and_no_further() {
    let url = Puppet::new().play(|mut wire| {
        while wire.until("\r\n\r\n").is_some() {
            wire.send(OK);
        }
    });
    let gateway = start(
        &url,
        &format!(
            r#"
            {JWT_AUTH}

            [[route]]
            match = "/me"
            auth = "users"

            {OPEN}
            "#
        ),
    );

    let padded = |bytes: usize| vec![format!("Pad: {}", "x".repeat(bytes))];
    let numbered = |count: usize| (0..count).map(|index| format!("h{index}: v")).collect();
    let login = |bytes: usize| vec![bearer(json!({ "sub": "ann", "pad": "x".repeat(bytes) }))];
    let path = |segment: &str, bytes: usize| segment.repeat(bytes / segment.len());

    for (target, headers, status) in [
        (path("/", 1), padded(65_000), 200),
        (path("/", 1), padded(66_000), 431),
        (path("/", 1), numbered(250), 200),
        (path("/", 1), numbered(257), 431),
        (path("/%41;b", 16_384), Vec::new(), 200),
        (path("/a", 16_386), Vec::new(), 414),
        ("/me".into(), login(24_000), 200),
        ("/me".into(), login(25_000), 401),
    ] {
        let url = format!("http://{}{target}", gateway.addresses[0]);
        for version in ["--http1.1", "--http2-prior-knowledge"] {
            let lines = headers.iter().flat_map(|line| ["-H", line]);
            // curl will not send an HTTP/2 head of 64 KiB.
            if version == "--http1.1" || headers.concat().len() < 60_000 {
                let reply = gateway
                    .site
                    .curl(&lines.chain([version, &url]).collect::<Vec<_>>());
                assert_eq!(
                    reply.status,
                    status,
                    "{version} {target:.20} {:.20?}",
                    headers.first()
                );
            }
        }
    }

    let status = block_on(async {
        let request = http::Request::get("http://localhost/")
            .header("pad", "x".repeat(66_000))
            .body(())
            .unwrap();
        http2_sender(&gateway)
            .await
            .send_request(request, true)
            .unwrap()
            .0
            .await
            .unwrap()
            .status()
    });

    assert_eq!(status, 431);

    let mut endless = Wire::open(&gateway, "GET / HTTP/1.1\r\nPad: ");
    assert_eq!(endless.send(vec![b'x'; 30 << 20]).reply().status, 431);
}

#[test]
fn bodies_of_any_shape_are_checked_or_refused_in_bounded_room() {
    let backend = Backend::start();
    let [and, or] = ["and", "or"].map(|op| {
        format!(
            "{{ type = 'object', properties = {{ op.const = '{op}', args.items.'$ref' = '#' }} }}"
        )
    });
    let item = "{ required = ['a', 'b', 'c', 'd', 'e'] }";
    let gateway = start(
        &backend.url,
        &format!(
            r#"
            [[route]]
            match = "/any"
            validate.body = {{}}

            [[route]]
            match = "/items"
            validate.body.items = {item}

            [[route]]
            match = "/either"
            validate.body.anyOf = [{{ items = {item} }}]

            [[route]]
            match = "/unique"
            validate.body.uniqueItems = true

            [[route]]
            match = "/form"
            validate.body.properties.a.type = "object"

            [[route]]
            match = "/lists"
            validate.body.additionalProperties.items.type = "string"

            [[route]]
            match = "/tree"
            validate.body.oneOf = [{and}, {or}]

            [[route]]
            match = "/stream"
            max_body = "1MiB"

            [defaults]
            auth = "none"
            "#
        ),
    );

    let nested = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
    let empties = format!("[{}{{}}]", "{},".repeat(340_000));
    let fields = |name: fn(usize) -> String| (0..50_000).map(|index| name(index) + "=1&").collect();

    for (path, kind, body, status) in [
        ("/any", JSON, nested(127), 200),
        ("/any", JSON, nested(128), 400),
        ("/any", JSON, nested(500_000), 400),
        ("/any", JSON, "9".repeat(1_000_000), 400),
        ("/any", JSON, " ".repeat(2 << 20), 413),
        ("/items", JSON, empties.clone(), 422),
        ("/either", JSON, empties, 422),
        (
            "/unique",
            JSON,
            json!((0..100_000).collect::<Vec<_>>()).to_string(),
            200,
        ),
        ("/form", FORM, fields(|index| format!("a[k{index}]")), 200),
        ("/form", FORM, format!("a{}=1", "[b]".repeat(300_000)), 200),
        (
            "/lists",
            JSON,
            json!({ "k".repeat(500_000): vec![0; 4000] }).to_string(),
            422,
        ),
        (
            "/tree",
            JSON,
            r#"{"op":"and","args":["#.repeat(60) + "1" + &"]}".repeat(60),
            422,
        ),
        (
            "/tree",
            JSON,
            r#"{"args":["#.repeat(60) + "1" + &r#"],"op":"or"}"#.repeat(60),
            422,
        ),
        ("/stream", JSON, " ".repeat((1 << 20) + 1), 413),
    ] {
        assert_eq!(
            gateway.send(&format!("POST {path}"), &[kind], &body).status,
            status,
            "{path} {body:.20}"
        );
    }

    for path in ["/any", "/stream"] {
        let mut client = Wire::open(
            &gateway,
            format!(
                "POST {path} HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\nffffffffff\r\n"
            ),
        );
        assert_eq!(client.send(vec![b' '; 2 << 20]).reply().status, 413);
    }
}

#[test]
fn a_backends_head_and_its_errors_unpacked_size_are_bounded() {
    let puppet = Puppet::new();
    let gateway = start(&puppet.url(), OPEN);

    let answer = |head: String, body: &[u8]| {
        let (mut client, mut backend, _) = puppet.relay(&gateway, &GET.replace("GET", "POST"));
        backend
            .send(format!(
                "HTTP/1.1 {head}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n",
                body.len()
            ))
            .send(body);
        client.reply()
    };

    for (headers, status) in [
        (format!("A: {}", "x".repeat(250_000)), 200),
        (format!("A: {}", "x".repeat(270_000)), 502),
        ("A: b\r\n".repeat(300) + "A: b", 502),
    ] {
        assert_eq!(answer(format!("200 OK\r\n{headers}"), b"").status, status);
    }

    let (error, megabyte) = (br#"{"code":"taken"}"#, vec![b' '; 1_000_000]);

    for (coding, start, filler) in [
        ("gzip", gzip(error), gzip(&megabyte)),
        (
            "zstd",
            zstd::encode_all(&error[..], 1).unwrap(),
            zstd::encode_all(&megabyte[..], 1).unwrap(),
        ),
    ] {
        for (megabytes, code) in [(1, "taken"), (900, "conflict")] {
            let reply = answer(
                format!("409 Conflict\r\nContent-Encoding: {coding}"),
                &[start.clone(), filler.repeat(megabytes)].concat(),
            );
            assert_eq!(reply.json()["error"]["code"], code, "{coding}");
        }
    }
}

#[test]
fn a_large_config_loads_and_an_endless_or_bottomless_one_is_refused() {
    let site = Site::new();
    let routes: String = (0..3000)
        .map(|index| {
            format!(
                r#"
                [[route]]
                match = "/r{index}/{{id}}"
                auth = "none"
                "#
            )
        })
        .collect();
    site.write("deep.json", r#"{"not":"#.repeat(100_000));
    site.write("loop.json", r##"{"$ref":"#"}"##);

    for (config, status, said) in [
        (routes, 0, "/r2999/{id}"),
        (format!("a = {}", "[".repeat(100_000)), 1, "gateway.toml:1"),
        (
            format!(
                r#"
                {OPEN}
                validate.body = "deep.json"
                "#
            ),
            1,
            "recursion limit",
        ),
        (
            r#"
            [auth.a]
            type = "api_key"
            file = "/dev/zero"
            "#
            .into(),
            1,
            "larger than 64MiB",
        ),
    ] {
        site.configure(NOWHERE, &config);
        let output = site.capped(&CAPS, "check").output().unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(
            output.status.code() == Some(status) && text.contains(said),
            "{said}: {text:.500}"
        );
    }

    let config = format!(
        r#"
        {OPEN}
        validate.query = "loop.json"
        "#
    );
    site.configure(NOWHERE, &config);
    assert!(
        matches!(
            site.capped(&CAPS, "explain GET /?a=1")
                .output()
                .unwrap()
                .status
                .code(),
            Some(0 | 1)
        ),
        "a schema that is only itself"
    );
}

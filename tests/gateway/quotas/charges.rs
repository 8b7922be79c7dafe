//! Limits that charge what the response says that it cost.

use bytes::Bytes;
use serde_json::json;

use super::*;

/// The least of a request.
const GET: &str = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";
const EVENTS: &str =
    "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n";

/// A quota named `tokens`, on every route, where a request costs 5 unless its response says.
fn tokens(charge: &str, more: &str) -> String {
    format!(
        r#"
        {STATE}
        [usage]

        [limit.tokens]
        by = "header:user"
        quota = "1000/month"
        charge = {charge}
        {more}

        [defaults]
        limits = "tokens"
        cost = 5
        "#
    )
}

fn chunk(text: &str) -> String {
    format!("{:x}\r\n{text}\r\n", text.len())
}

/// What the access log says that the first `count` served requests were charged.
fn logged_charges(gateway: &Gateway, count: usize) -> Vec<u64> {
    eventually("the access lines", || {
        let logs = gateway.logs();
        let requests = logs.iter().filter(|line| line["message"] == "request");
        let charges: Vec<_> = requests
            .filter_map(|line| line["charged"].as_u64())
            .collect();
        (charges.len() >= count).then_some(charges)
    })
}

#[test]
fn the_openai_client_is_charged_its_tokens_directly_and_through_nginx_gzip() {
    let (site, redis) = (Site::new(), Redis::start());
    let (_server, url) = python_server("openai_peer.py");
    let nginx = Nginx::start(
        &site,
        "",
        &format!(
            r#"
            gzip on;
            gzip_types application/json text/event-stream;
            gzip_min_length 1;
            proxy_buffering off;
            location / {{ proxy_pass {url}; }}
            "#
        ),
    );
    let config = tokens(
        r#""response:/usage/total_tokens | /response/usage/total_tokens""#,
        &format!("store = 's'\n{}", store_at(&redis)),
    );
    let routes = format!(
        r#"
        [upstream.nginx]
        servers = "http://{}"

        [[route]]
        match = "/gzip/{{*rest}}"
        auth = "none"
        upstream = "nginx"
        {OPEN}
        "#,
        nginx.address
    );
    let mut gateway = site.start(&url, &(config + &routes));

    let urls =
        ["plain", "gzip"].map(|way| format!("http://{}/{way}/metered", gateway.addresses[0]));
    let seen = first_json_line(&succeed(
        python_client("openai_peer.py").arg("call").args(urls),
    ));

    // The tokens that the client saw, the coding, and what was left with 5 reserved.
    let calls = |coding: Option<&str>, left: u64| {
        json!([
            [30, coding, left - 5],
            [3, coding, left - 35],
            [200, coding, left - 38],
            [null, coding, left - 238],
        ])
    };
    assert_eq!(seen, json!([calls(None, 1000), calls(Some("gzip"), 762)]));

    assert_eq!(gateway.metric("charged_total", &["stated"]), 466.0);
    stop(&mut gateway);
    assert!(site.cli(&["usage", "--csv"]).1.ends_with(",8,0,476\n"));
}

#[test]
fn every_kind_of_limit_admits_while_anything_is_left_and_goes_into_debt() {
    let (redis, nodes) = (Redis::start(), Redis::cluster());
    let backend = Backend::answering(|request| {
        let cost = request.uri().query().unwrap();
        respond(200, &[], format!(r#"{{"cost":{cost}}}"#))
    });

    let cluster = store_at(&nodes[0]).replace("store.s", "store.c") + "cluster = true\n";
    let mut config = store_at(&redis) + &cluster + STATE;
    let places = [PLACES[0], PLACES[1], "store = 'c'"];
    let rules = [
        "quota = '100/month'",
        "rate = '100/3650d'",
        "rate = '100/3650d'\nalgorithm = 'sliding_window'",
    ];
    let kinds = rules
        .iter()
        .flat_map(|rule| places.map(|place| (rule, place)));
    for (route, (rule, place)) in kinds.enumerate() {
        config += &format!(
            r#"
            [limit.l{route}]
            by = "ip"
            charge = "response:/cost"
            {rule}
            {place}

            [[route]]
            match = "/{route}"
            auth = "none"
            limits = "l{route}"
            cost = 10
            "#
        );
    }
    let gateways = [(); 2].map(|()| Site::new().start(&backend.url, &config));

    for route in 0..rules.len() * places.len() {
        let last = usize::from(route % places.len() > 0);
        // What the response states, and what is left once the request has reserved 10.
        let steps = [("0", 90), ("2.5", 90), ("-1", 87), ("86", 77), ("500", 0)];
        for (step, (cost, expected)) in steps.into_iter().enumerate() {
            // With a store, the gateways take turns.
            let gateway = &gateways[step % 2 * last];
            let reply = gateway.get(&format!("/{route}?{cost}"), &[]);
            assert_eq!(
                (reply.status, left(&reply, &format!("l{route}"))),
                (200, expected),
                "{route} {cost}"
            );
        }

        let refused = gateways[last].get(&format!("/{route}?1"), &[]);
        assert_eq!(refused.status, 429, "{route}");
        let wait: u64 = refused.header("retry-after").unwrap().parse().unwrap();
        assert!(
            route < places.len() || wait > 3650 * 86_400,
            "{route}: {wait}"
        );
    }
}

#[test]
fn a_stream_is_not_held_back_and_one_that_is_left_pays_what_was_seen() {
    let sources = r#"["response:/message/usage/input_tokens", "response:/usage/output_tokens"]"#;
    let (mut gateway, puppet) = Puppet::behind(&tokens(sources, ""));
    let start = |input| {
        let usage =
            json!({ "message": { "usage": { "input_tokens": input, "output_tokens": 1 } } });
        format!("event: message_start\r\ndata: {usage}\r\n\r\n")
    };
    let delta = |output| {
        format!(
            "data: {}\r\n\r\n",
            json!({ "usage": { "output_tokens": output } })
        )
    };

    let streams = [
        (start(20) + &delta(7) + &delta(15), true),
        (start(2), true),
        (start(2), false),
        (start(40) + &delta(9), false),
    ];
    for (done, (events, is_whole)) in streams.into_iter().enumerate() {
        let (mut client, mut backend, _) = puppet.relay(&gateway, GET);
        backend.send(EVENTS.replacen("\r\n", "\r\nConnection: close\r\n", 1));
        client.head();
        for part in events.as_bytes().chunks(9) {
            let part = chunk(std::str::from_utf8(part).unwrap());
            backend.send(&part);
            assert_eq!(client.until(&part).as_ref(), Some(&part));
        }

        if is_whole {
            backend.send("0\r\n\r\n");
            client.until("0\r\n\r\n").unwrap();
        }
        drop(client);
        logged_charges(&gateway, done + 1);
    }

    assert_eq!(logged_charges(&gateway, 4), [35, 2, 5, 49]);
    stop(&mut gateway);
    assert!(
        gateway
            .site
            .cli(&["usage", "--csv"])
            .1
            .ends_with(",4,0,91\n")
    );
}

#[test]
fn requests_in_flight_cannot_share_the_last_unit() {
    let redis = Redis::start();
    for place in PLACES {
        let more = format!("{place}\n{}", store_at(&redis));
        let (gateway, puppet) = Puppet::behind(&tokens("'response-header:X-Cost'", &more));
        let answer = |cost| {
            format!(
                "HTTP/1.1 200 OK\r\nConnection: close\r\nX-Cost: {cost}\r\nContent-Length: 0\r\n\r\n"
            )
        };

        let (mut client, mut backend, _) = puppet.relay(&gateway, GET);
        backend.send(answer(999));
        assert_eq!(left(&client.reply(), "tokens"), 1);

        let (mut client, mut backend, _) = puppet.relay(&gateway, GET);
        assert_eq!(served(&gateway, 3, "/", "A: b"), 0);
        backend.send(answer(0));
        assert_eq!(left(&client.reply(), "tokens"), 1);
    }
}

#[test]
fn trailers_and_bodies_state_costs_over_both_http_versions() {
    let upstream = http2_backend(|_, _, response| {
        let head = http::Response::builder().header("content-encoding", "gzip");
        let mut body = response
            .send_response(head.body(()).unwrap(), false)
            .unwrap();
        for part in gzip(br#"{"cost":100}"#).chunks(5) {
            body.send_data(Bytes::copy_from_slice(part), false).unwrap();
        }
        let mut trailers = http::HeaderMap::new();
        trailers.insert("x-cost", 20.into());
        body.send_trailers(trailers).unwrap();
        Then::Stay
    });
    let config = tokens("['response-header:X-Cost', 'response:/cost']", "");

    let gateway = Site::new().start(NOWHERE, &format!("{config}{OPEN}{upstream}"));
    let url = format!("http://{}/", gateway.addresses[0]);
    for (version, expected) in [
        ("--http2-prior-knowledge", 995),
        ("--http1.1", 875),
        ("--http1.0", 755),
    ] {
        let reply = gateway.site.curl(&[version, "--compressed", &url]);
        assert_eq!(left(&reply, "tokens"), expected);
        // curl prints any trailers after the body.
        assert!(reply.text().starts_with(r#"{"cost":100}"#));
    }

    let (gateway, puppet) = Puppet::behind(&config);
    let (_client, mut backend, _) = puppet.relay(&gateway, GET);
    backend.send("HTTP/1.1 200 OK\r\nX-Cost: 1\r\nTrailer: X-Cost\r\n");
    backend.send("Transfer-Encoding: chunked\r\n\r\n0\r\nX-Cost: 33\r\n\r\n");
    assert_eq!(logged_charges(&gateway, 1), [33]);
}

#[test]
fn an_error_is_charged_like_any_response_and_a_large_body_is_not_kept() {
    let backend = Backend::answering(|request| match &request.uri().path()[1..] {
        "large" => respond(
            200,
            &[],
            format!(r#"{{"a":"{}","cost":70}}"#, "x".repeat(48 << 20)),
        ),
        "500" => respond(500, &[], "broken"),
        status => respond(status.parse().unwrap(), &[], r#"{"message":"No","cost":8}"#),
    });
    let config = tokens("'response:/cost'", "count_statuses = [200, 400, 500]");
    let gateway = Site::new().start(&backend.url, &format!("{config}{OPEN}"));

    for (path, expected) in [("/400", 992), ("/500", 987), ("/503", 987)] {
        assert_eq!(left(&gateway.get(path, &[]), "tokens"), expected, "{path}");
    }

    let before = gateway.memory("VmHWM");
    assert!(gateway.get("/large", &[]).body.len() > 48 << 20);
    assert!(gateway.memory("VmHWM") < before * 3 / 2);
    assert_eq!(logged_charges(&gateway, 4), [8, 5, 0, 70]);
}

#[test]
fn a_timeout_and_a_stream_that_a_drain_cuts_count_alike_in_usage_and_in_the_quota() {
    let redis = Redis::start();
    let more = format!("store = 's'\n{}", store_at(&redis));
    let config =
        tokens("'response:/cost'", &more).replace("[usage]", "drain_timeout = '200ms'\n[usage]");
    let slow = "[[route]]\nmatch = '/slow'\nauth = 'none'\ntimeout = '50ms'\n";
    let (mut gateway, puppet) = Puppet::behind(&(config + slow));

    let (mut client, _silent, _) = puppet.relay(&gateway, "POST /slow HTTP/1.1\r\nHost: a\r\n\r\n");
    assert_eq!(client.reply().status, 504);

    let (mut client, mut backend, _) = puppet.relay(&gateway, GET);
    backend.send(EVENTS).send(chunk("data: {\"cost\":40}\n\n"));
    client.until("40}").unwrap();

    let _http2 = Process::start(std::process::Command::new("curl").args([
        "-s",
        "--noproxy",
        "*",
        "--http2-prior-knowledge",
        &format!("http://{}/", gateway.addresses[0]),
    ]));
    let mut unanswered = puppet.accept();
    unanswered.head();
    stop(&mut gateway);

    assert!(
        gateway
            .site
            .cli(&["usage", "--csv"])
            .1
            .ends_with(",3,0,50\n")
    );
    let keys: Vec<String> = redis.command(&["KEYS", "portcullis:v1:quota:*"]);
    assert!(redis.command::<String>(&["GET", &keys[0]]).ends_with(" 50"));
}

#[test]
fn test_explain_and_diff_know_a_charge() {
    let site = Site::new();
    site.configure(NOWHERE, &(tokens("'response:/a'", "") + OPEN));
    site.write("old.toml", site.read("gateway.toml"));

    let tests = [
        ("backend_cost = 999", 2, 200),
        ("backend_cost = 999", 3, 429),
        ("backend_cost = [0, 0, 1000]", 3, 200),
        ("backend_cost = [0, 0, 1000]", 4, 429),
        ("", 200, 200),
        ("", 201, 429),
    ];
    let file = tests.map(|(keys, repeat, status)| {
        format!(
            r#"
            [[test]]
            name = ""
            request = "GET /"
            at = 2020-01-05T00:00:00Z
            repeat = {repeat}
            expect.status = {status}
            {keys}
            "#
        )
    });
    site.write("tests.toml", file.concat());
    let (status, output) = site.cli(&["test", "tests.toml"]);
    assert!(status == 0 && output.contains("Passed: 6."), "{output}");

    let (_, output) = site.cli(&["explain", "GET", "/"]);
    assert!(
        output.contains("charging response:/a") && output.contains("charged 5 if"),
        "{output}"
    );

    site.configure(NOWHERE, &(tokens("'response:/b'", "") + OPEN));
    let (status, output) = site.cli(&["diff", "old.toml", "gateway.toml"]);
    assert!(
        status == 1 && output.contains("charging response:/b"),
        "{output}"
    );
}

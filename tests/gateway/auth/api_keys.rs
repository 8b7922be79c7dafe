use super::*;

#[test]
fn api_keys_are_found_in_postgresql_by_the_operators_query() {
    let database = Postgres::start(&format!(
        r#"
        CREATE TABLE keys AS VALUES
            (1, 'acme_one', '{}', ARRAY['read'], NULL::timestamp),
            (2, 'acme_two', '{}', NULL, '2020-01-01')
        "#,
        argon2_hash("acme_one_secret"),
        sha256_hex("acme_two_secret")
    ));
    let query = "SELECT column1 id, column3 hash, column4 scopes, column5 expires FROM keys WHERE column2 = $1";
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        [auth.users]
        type = "api_key"
        postgres.url = "{}"
        postgres.prefix_length = 8
        postgres.timeout = "10s"
        postgres.query = "{query}"

        {GUARDED}
        "#,
        database.url
    ));

    let check = |key: &str| gateway.verdict(&format!("X-API-Key: {key}"));
    assert_eq!(
        [
            "acme_one_wrong",
            "acme_one_secret",
            "acme_two_secret",
            "' OR 1=1 --"
        ]
        .map(check),
        ["unknown_key", "admitted", "expired", "unknown_key"]
    );
    assert_eq!(backend.header("x-principal-scopes").unwrap(), "read");

    Ca::new(&gateway.site, "ca");
    let config = gateway.site.read("gateway.toml");
    let with_ca = r#"
        postgres.ca = "ca.pem"
        postgres.prefix_length = 8
    "#;
    let insisting = gateway
        .site
        .start("", &config.replace("postgres.prefix_length = 8", with_ca));

    assert_eq!(
        insisting.verdict("X-API-Key: acme_one_secret"),
        "store_unavailable",
        "naming a CA demands TLS"
    );

    gateway.site.write("gateway.toml", config);
    drop(database);
    assert_eq!(check("acme_new_secret"), "store_unavailable");
}

#[test]
fn a_flood_of_guesses_at_an_argon2_key_holds_up_nobody_and_lets_nobody_in() {
    let (site, backend) = (Site::new(), Backend::start());
    let slow = |key: &str| {
        format!(
            r#"
            [[key]]
            id = "a"
            prefix = "{}"
            hash = "{}"
            "#,
            &key[..4],
            argon2_hash(key)
        )
    };
    site.write(
        "keys.toml",
        slow("one_secret") + &slow("two_secret") + &key_entry("b", "quick"),
    );
    let config = format!(
        r#"
        [server]
        threads = 1

        [auth.users]
        type = "api_key"
        file = "keys.toml"

        {GUARDED}
        "#
    );
    let gateway = site.start(&backend.url, &config);

    let guess = |number| {
        Wire::open(
            &gateway,
            GET.replace("\r\n\r\n", &format!("\r\nX-API-Key: one_{number}\r\n\r\n")),
        )
    };
    let guesses: Vec<_> = (0..40).map(guess).collect();
    assert_eq!(
        ["quick", "two_secret"].map(|key| gateway.verdict(&format!("X-API-Key: {key}"))),
        ["admitted"; 2]
    );
    assert!(
        guesses
            .into_iter()
            .all(|mut client| matches!(client.reply().status, 401 | 503))
    );
    assert_eq!(gateway.verdict("X-API-Key: one_secret"), "admitted");
    assert!(
        gateway.memory("VmHWM") < 300 << 10,
        "forty hashes at once would take 760 MiB"
    );
}

#[test]
fn authorization_is_withheld_only_where_it_is_the_key() {
    let (site, backend) = (Site::new(), Backend::start());
    site.write("keys.toml", key_entry("a", "secret"));
    let config = format!(
        r#"
        [[route]]
        match = "/"

        [[route]]
        match = "/trial"
        roles = "admin"
        shadow = true

        [[route]]
        match = "/shown"
        forward_credentials = true

        {JWT_AUTH}

        {KEY_AUTH}
        token = ["header:X-API-Key", "bearer"]

        [auth.nostr]
        type = "nip98"
        origins = "https://a.test"
        forward_credentials = false

        [defaults]
        auth = ["keys", "users", "nostr"]
        "#
    );
    let gateway = site.start(&backend.url, &config);

    let (login, event) = (
        bearer(json!({ "sub": "ann" })),
        Nostr::new().sign(0, &[["u", "https://a.test/"], ["method", "GET"]]),
    );

    for (path, headers, arrives) in [
        ("/", &["Authorization: Bearer secret"][..], false),
        ("/trial", &["Authorization: Bearer secret"], false),
        ("/shown", &["Authorization: Bearer secret"], true),
        (
            "/",
            &[
                "X-API-Key: secret",
                "Authorization: Bearer the-backends-own",
            ],
            true,
        ),
        (
            "/",
            &["X-API-Key: secret", "Authorization: Bearer secret"],
            false,
        ),
        ("/", &[&login], true),
        ("/", &[&event], false),
    ] {
        assert_eq!(gateway.get(path, headers).status, 200);
        assert_eq!(
            backend.header("authorization").is_some(),
            arrives,
            "{path} {headers:?}"
        );
    }
}

#[test]
fn queries_that_hang_take_few_of_the_databases_connections() {
    let database = Postgres::start("");
    let connections =
        "(SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend')::text";
    let auth = |name, query: &str, timeout| {
        format!(
            r#"
            [auth.{name}]
            type = "api_key"
            postgres.url = "{}"
            postgres.timeout = "{timeout}"
            postgres.query = "{query}"
            "#,
            database.url
        )
    };
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        {}
        {}

        {GUARDED}

        [[route]]
        match = "/count"
        auth = "count"
        "#,
        auth("users", "SELECT $1 FROM pg_sleep(60)", "100ms"),
        auth(
            "count",
            &format!("SELECT {connections} id, $1 hash, '2090-01-01'::date expires"),
            "10s"
        ),
    ));

    assert!(
        (0..8).all(|number| gateway.get("/", &[&format!("X-API-Key: {number}")]).status == 503)
    );
    assert_eq!(gateway.get("/count", &["X-API-Key: any"]).status, 200);
    assert!(
        backend
            .header("x-principal-id")
            .unwrap()
            .parse::<u8>()
            .unwrap()
            <= 4
    );
}

#[test]
fn a_key_file_takes_bcrypt_and_every_form_of_expiry() {
    let (site, backend) = (Site::new(), Backend::start());
    let hash_elsewhere = |key: &str| {
        let script = "import bcrypt, sys; \
                      print(bcrypt.hashpw(sys.argv[1].encode(), bcrypt.gensalt(4)).decode())";
        let mut python = std::process::Command::new(repo(".tools/venv/bin/python"));
        succeed(python.args(["-c", script, key])).trim().to_owned()
    };
    let entry = |prefix: &str, hash: &str| {
        format!("[[key]]\nid = 'ann'\nprefix = '{prefix}'\nhash = '{hash}'\n")
    };

    let longest = "x".repeat(72);
    let mut file = entry("xx", &hash_elsewhere(&longest));
    for version in ["2a", "2b", "2y"] {
        let hash = hash_elsewhere(&format!("{version}_key"));
        file += &entry(version, &hash.replacen("2b", version, 1));
    }
    let expiries = [
        ("9999-12-31", "admitted"),
        ("'9999-12-31'", "admitted"),
        ("9999-12-31T23:59:59Z", "admitted"),
        ("'infinity'", "admitted"),
        ("'-infinity'", "expired"),
        ("2020-01-01", "expired"),
    ];
    for (expires, _) in expiries {
        file += &format!("{}\nexpires = {expires}\n", key_entry("bob", expires));
    }
    site.write("keys.toml", file);
    let config = format!("{}{GUARDED}", KEY_AUTH.replace("auth.keys", "auth.users"));
    let gateway = site.start(&backend.url, &config);

    let too_long = format!("{longest}y");
    let keys = [
        (&*too_long, "unknown_key"),
        (&longest, "admitted"),
        ("2a_wrong", "unknown_key"),
        ("2a_key", "admitted"),
        ("2b_key", "admitted"),
        ("2y_key", "admitted"),
    ];
    for (key, expected) in keys.into_iter().chain(expiries) {
        assert_eq!(
            gateway.verdict(&format!("X-API-Key: {key}")),
            expected,
            "{key}"
        );
    }

    let endless = hash_elsewhere("key").replace("$04$", "$31$");
    site.write("keys.toml", entry("k", &endless));
    assert!(site.cli(&["check"]).1.contains("a cost from 4 to 16"));
}

#[test]
fn a_key_is_made_with_claims_and_a_stand_in_is_told_where_they_go() {
    let site = Site::new();
    let forwarded = "{ X-Plan = 'claim:plan', X-Seats = 'claim:/org/seats', X-Url = 'claim:a.b' }";
    site.configure(
        NOWHERE,
        &format!("{KEY_AUTH}[[route]]\nmatch = '/'\nauth = 'keys'\nforward_headers = {forwarded}"),
    );
    let create = |claims: &[&str]| {
        let mut arguments = vec!["key", "create", "ann"];
        arguments.extend(claims.iter().flat_map(|claim| ["--claim", claim]));
        site.cli(&arguments)
    };

    let org = r#"org={"seats":5,"tags":["a",true,0.5]}"#;
    let (_, key) = create(&["plan=pro", org, "a.b=/?q=\"1\""]);
    let header = format!("X-API-Key: {}", key.trim());
    let (_, output) = site.cli(&["explain", "GET", "/", "-H", &header]);
    for line in ["x-plan: pro", "x-seats: 5", "x-url: /?q=\"1\""] {
        assert!(output.to_lowercase().contains(line), "{output}");
    }

    let (before, deep) = (site.read("keys.toml"), "[".repeat(99) + &"]".repeat(99));
    for (claim, error) in [
        ("plan", "NAME=VALUE"),
        ("=pro", "NAME=VALUE"),
        ("plan=null", "cannot hold"),
        ("id=123456789012345678901234", "cannot hold"),
        (&format!("deep={deep}"), "cannot hold"),
    ] {
        let (status, output) = create(&[claim]);
        assert!(status == 1 && output.contains(error), "{claim}: {output}");
    }
    assert_eq!(site.read("keys.toml"), before);

    let stand_in = r#"keys={"id":"ann","plan":"pro"}"#;
    let (_, output) = site.cli(&["explain", "GET", "/", "--as", stand_in]);
    assert!(output.contains("a key has no field `plan`"), "{output}");
}

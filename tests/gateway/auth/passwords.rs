//! `type = "basic"`, with files that Apache's `htpasswd` wrote.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::*;

const STAFF: &str = r#"
    [auth.users]
    type = "basic"
    file = "users.htpasswd"
"#;

fn start(site: &Site, settings: &str) -> (Gateway, Backend) {
    let backend = Backend::start();
    let gateway = site.start(&backend.url, &format!("{STAFF}{settings}\n{GUARDED}"));
    (gateway, backend)
}

#[test]
fn the_users_of_a_file_sign_in_and_their_passwords_go_no_further() {
    let (site, long) = (Site::new(), "long ".repeat(20));
    let file = [
        htpasswd("-B", "ann", "hunter2"),
        htpasswd("-B", "zoë", "a:b £"),
        htpasswd("-B", "lou", &long),
        format!("bob:{}\n", argon2_hash("swordfish")),
    ];
    site.write("users.htpasswd", file.concat());
    let settings = r#"
        tenant = "principal"
        grant = { admin = "ann" }
    "#;
    let (gateway, backend) = start(&site, settings);

    // As Python's `requests` sends them, in Latin-1.
    for (sent, reason) in [
        (b"zo\xeb:a:b \xa3", "admitted"),
        (b"zo\xeb:a:b \xa5", "unknown_key"),
        (b"zo\xeb:a:b \x80", "malformed_credential"),
    ] {
        let header = format!("Authorization: Basic {}", STANDARD.encode(sent));
        assert_eq!(gateway.verdict(&header), reason, "{sent:?}");
    }

    for (sent, reason) in [
        ("ann:hunter3", "unknown_key"),
        ("zoë:a:b £", "admitted"),
        (&format!("lou:{long}"), "admitted"),
        ("bob:swordfish", "admitted"),
        ("ann:hunter2", "admitted"),
        ("ann:hunter2", "admitted"),
        ("ann:hunter3", "unknown_key"),
        ("ann:", "unknown_key"),
        ("Ann:hunter2", "unknown_key"),
        ("bob:hunter2", "unknown_key"),
        ("hunter2:ann", "unknown_key"),
        ("ann:hunter2\0hunter2", "malformed_credential"),
        ("hunter2", "malformed_credential"),
        (":", "no_credential"),
    ] {
        assert_eq!(gateway.verdict(&basic(sent)), reason, "{sent}");
    }

    assert_eq!(backend.header("x-principal-id").unwrap(), "ann");
    assert_eq!(backend.header("x-tenant-id").unwrap(), "ann");
    assert_eq!(backend.header("x-principal-roles").unwrap(), "admin");
    assert_eq!(backend.header("authorization"), None);
    let log = gateway.output();
    assert!(!log.contains("hunter") && !log.contains(&basic("ann:hunter2")[21..]));
}

#[test]
fn an_unknown_user_and_a_wrong_password_get_one_answer_with_a_quoted_realm() {
    let site = Site::new();
    site.write("users.htpasswd", htpasswd("-B", "ann", "hunter2"));
    let settings = r#"
        realm = 'The "back\office"'

        [defaults]
        errors.reasons = true
    "#;
    let (gateway, _backend) = start(&site, settings);

    let answers = ["ann:wrong", "nobody:wrong"].map(|sent| {
        let reply = gateway.get("/", &[&basic(sent)]);
        let id = reply.header("x-request-id").unwrap();
        let body = reply.text().replace(&id, "");
        (reply.status, reply.header("www-authenticate"), body)
    });

    let challenge = r#"Basic realm="The \"back\\office\"", charset="UTF-8""#;
    assert_eq!(answers[0], answers[1]);
    assert_eq!(
        (answers[0].0, answers[0].1.as_deref()),
        (401, Some(challenge))
    );
}

#[test]
fn a_changed_file_ends_a_remembered_password() {
    let site = Site::new();
    site.write("users.htpasswd", htpasswd("-B", "ann", "old"));
    let (gateway, backend) = start(&site, "forward_credentials = true");
    assert_eq!(gateway.verdict(&basic("ann:old")), "admitted");
    assert!(backend.header("authorization").is_some());

    site.write("users.htpasswd", htpasswd("-B", "ann", "new"));

    eventually("the new password to pass", || {
        (gateway.get("/", &[&basic("ann:new")]).status == 200).then_some(())
    });
    assert_eq!(gateway.verdict(&basic("ann:old")), "unknown_key");
}

#[test]
fn every_other_hash_that_htpasswd_writes_is_an_error_with_its_line_and_the_fix() {
    let site = Site::new();
    site.configure(NOWHERE, &format!("{STAFF}{GUARDED}"));

    for (option, kind) in [
        ("-m", "MD5 (apr1)"),
        ("-s", "SHA-1"),
        ("-2", "SHA-256 crypt"),
        ("-5", "SHA-512 crypt"),
        ("-d", "crypt, plain text"),
        ("-p", "crypt, plain text"),
    ] {
        let weak = htpasswd(option, "bob", "hunter2");
        site.write("users.htpasswd", htpasswd("-B", "ann", "x") + &weak);
        let (status, output) = site.cli(&["check"]);

        let message = format!("users.htpasswd: line 2: this password is stored as {kind}");
        assert_eq!(status, 1);
        assert!(output.contains(&message), "{output}");
        assert!(output.contains("htpasswd -B") && !output.contains(&weak[4..11]));
    }
}

#[test]
fn a_table_that_cannot_work_is_an_error() {
    let site = Site::new();
    site.write("users.htpasswd", "");

    for (config, message) in [
        (STAFF.replace("file =", "# file ="), "come from a `file`"),
        (format!(r#"{STAFF}realm = "a\r\nb""#), "printable ASCII"),
        (
            format!(r#"{STAFF}tenant = "basic:user""#),
            "the credential itself",
        ),
    ] {
        site.configure(NOWHERE, &format!("{config}{GUARDED}"));
        let (status, output) = site.cli(&["check"]);

        assert!(status == 1 && output.contains(message), "{output}");
    }
}

#[test]
fn check_warns_of_plain_http_csrf_and_guessing_until_each_is_mended() {
    let site = Site::new();
    site.write("users.htpasswd", "");
    let warnings = |address: &str, keys: &str| {
        let config = format!(
            r#"
            {STAFF}
            [[listener]]
            address = "{address}"

            [limit.slow]
            by = "ip"
            rate = "1/s"
            {GUARDED}{keys}
            "#
        );
        site.configure(NOWHERE, &config);
        let output = site.cli(&["check"]).1;
        ["basic-plain-http", "basic-no-csrf", "basic-no-ip-limit"].map(|id| output.contains(id))
    };

    let (public, local) = ("192.0.2.1:80", "127.0.0.1:80");
    assert_eq!(warnings(public, ""), [true, true, true]);
    assert_eq!(warnings(local, ""), [false, true, true]);
    assert_eq!(
        warnings(public, "https_redirect = true"),
        [false, true, true]
    );
    assert_eq!(warnings(public, r#"csrf = "browser""#), [true, false, true]);
    assert_eq!(warnings(public, r#"limits = "slow""#), [true, true, false]);
}

#[test]
fn explain_and_test_take_a_password_or_a_stand_in() {
    let site = Site::new();
    site.write("users.htpasswd", htpasswd("-B", "ann", "hunter2"));
    let config = format!("{STAFF}grant.admin = \"ann\"{GUARDED}roles = \"admin\"");
    site.configure(NOWHERE, &config);
    let tests = r#"
        [[test]]
        name = "an admin"
        request = "GET /"
        as = { auth = "users", claims = { user = "ann" } }
        expect = { status = 200 }

        [[test]]
        name = "anyone else"
        request = "GET /"
        as = { auth = "users", claims = { user = "bob" } }
        expect = { status = 403 }
    "#;
    site.write("tests.toml", tests);

    let (status, output) = site.cli(&["test", "tests.toml"]);
    assert_eq!(status, 0, "{output}");

    let header = basic("ann:hunter2");
    let output = site.cli(&["explain", "GET", "/", "-H", &header]).1;
    assert!(output.contains("x-principal-id: ann"), "{output}");
    assert!(!output.contains("hunter2") && !output.contains(&header[21..]));
}

#[test]
fn diff_counts_a_new_user_or_a_changed_hash_as_wider() {
    let site = Site::new();
    let [ann, bob] = ["ann", "bob"].map(|user| htpasswd("-B", user, "x"));
    for side in ["old", "new"] {
        site.configure(NOWHERE, &format!("{STAFF}{GUARDED}"));
        site.write(&format!("{side}/gateway.toml"), site.read("gateway.toml"));
    }
    site.write("old/users.htpasswd", format!("{ann}{bob}"));

    for (file, wider_for) in [
        (format!("# reordered\n{bob}{ann}"), None),
        (ann.clone(), None),
        (
            format!("{ann}{bob}{}", htpasswd("-B", "cat", "x")),
            Some("cat"),
        ),
        (format!("{ann}{}", htpasswd("-B", "bob", "y")), Some("bob")),
    ] {
        site.write("new/users.htpasswd", file);
        let (status, output) = site.cli(&["diff", "old/gateway.toml", "new/gateway.toml"]);

        assert_eq!(status, i32::from(wider_for.is_some()), "{output}");
        assert!(!output.contains("$2y$"));
        if let Some(user) = wider_for {
            assert!(output.contains(&format!("now trusts the password of {user:?}")));
        }
    }
}

#[test]
fn an_argon2_hash_that_no_password_can_match_is_an_error() {
    let (site, hash) = (Site::new(), argon2_hash("swordfish"));
    site.configure(NOWHERE, &format!("{STAFF}{GUARDED}"));

    for (right, wrong) in [("$argon2id$", "$argon2di$"), ("$v=19$", "$v=13$")] {
        site.write(
            "users.htpasswd",
            format!("bob:{}", hash.replace(right, wrong)),
        );
        let (status, output) = site.cli(&["check"]);

        assert_eq!(status, 1, "{wrong}");
        assert!(output.contains("line 1: this is not an Argon2"), "{output}");
    }
}

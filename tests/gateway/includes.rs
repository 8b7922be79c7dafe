//! A config that is spread over several files.

use std::os::unix::fs::symlink;

use serde_json::json;

use crate::harness::*;

const MAIN: &str = r#"include = ["routes/*.toml"]"#;

fn answering(path: &str, text: &str) -> String {
    format!("[[route]]\nmatch = '{path}'\nauth = 'none'\nrespond = {{ body = '{text}' }}\n")
}

#[test]
fn patterns_take_each_real_file_once_and_in_order() {
    let site = Site::new();
    let patterns = r#"include = ["last.toml", "routes/**", "routes/*", "*.toml", "none/*.toml"]"#;
    site.configure(NOWHERE, patterns);
    site.write("last.toml", answering("/last", ""));
    site.write("routes/b.toml", "[route]\nmatch = '/b'\nauth = 'none'");
    let utf16 = format!("\u{feff}{}", answering("/a", "é").replace('\n', "\r\n"));
    let bytes = utf16.encode_utf16().flat_map(u16::to_le_bytes);
    site.write("routes/a.toml", bytes.collect::<Vec<_>>());
    for litter in [".a.toml.swp", "a.toml~", "#a.toml#", "a.toml.bak"] {
        site.write(&format!("routes/{litter}"), "not TOML");
    }
    // As Kubernetes mounts a ConfigMap.
    site.write("routes/..2027_01_01/c.toml", answering("/c", ""));
    for (target, link) in [
        ("..2027_01_01", "routes/..data"),
        ("..data/c.toml", "routes/c.toml"),
        ("nobody@host", "routes/.#a.toml"),
        (".", "routes/loop"),
    ] {
        symlink(target, site.path(link)).unwrap();
    }

    let checked = site.report(&["check", "--strict"]);
    let files = [
        "last.toml",
        "routes/a.toml",
        "routes/b.toml",
        "routes/c.toml",
    ];
    assert_eq!(checked["included"], json!(files), "{checked}");
    assert_eq!(checked["routes"].as_array().unwrap().len(), 4);
    assert_eq!(checked["ok"], true);
    assert_eq!(
        checked["notes"][0]["id"],
        "include-matches-nothing:none/*.toml"
    );

    let step = &site.report(&["explain", "GET", "/b"])["steps"][0];
    assert_eq!(step["file"], "routes/b.toml", "{step}");
    assert!(
        site.cli(&["explain", "GET", "/c"])
            .1
            .contains("(routes/c.toml:")
    );
}

#[test]
fn errors_show_each_place_in_its_own_file() {
    let site = Site::new();
    site.configure(
        NOWHERE,
        &format!("{MAIN}\n[limit.l]\nby = 'ip'\nrate = '1/s'"),
    );
    site.write(
        "routes/a.toml",
        "[[route]]\nmatch = '/a'\nauth = 'none'\nname = 'a'",
    );

    for (text, message, line, first) in [
        (
            "\n[limit.l]\nburst = 2",
            "`limit.l` is set twice",
            2,
            Some(("gateway.toml", 2)),
        ),
        (
            "[log]\naccess = true\naccess = true",
            "duplicate key",
            3,
            Some(("routes/b.toml", 2)),
        ),
        (
            "[[route]]\nauth = 'none'\nmatch = '/a'",
            "ties with",
            3,
            Some(("routes/a.toml", 2)),
        ),
        (
            "[[route]]\nname = 'a'\nmatch = '/b'\nauth = 'none'",
            "has this name",
            2,
            Some(("routes/a.toml", 4)),
        ),
        (
            "[[route]]\nmatch = '/b'\nauth = 'nobody'",
            "unknown authenticator",
            3,
            None,
        ),
        (
            "[[route]]\nmatch = '/b'\nauth = 'none'\ncost = 'x'",
            "`route.cost`",
            4,
            None,
        ),
        ("\n\n[[route", "unclosed", 3, None),
        ("include = 'more.toml'", "cannot include", 1, None),
    ] {
        site.write("routes/b.toml", text);
        let checked = site.report(&["check"]);
        let [error] = &checked["errors"].as_array().unwrap()[..] else {
            panic!("{checked}");
        };
        let first = first.map(|(file, line)| json!({ "file": file, "line": line }));
        assert!(
            error["message"].as_str().unwrap().contains(message),
            "{error}"
        );
        assert_eq!(
            json!([error["file"], error["line"], error["first"]]),
            json!(["routes/b.toml", line, first])
        );
    }

    for index in 0..1001 {
        site.write(&format!("many/{index}.toml"), "");
    }
    for (entry, message) in [
        ("gone.toml", "cannot read gone.toml"),
        ("routes", "routes/*.toml"),
        ("many/*.toml", "at most 1000 files"),
    ] {
        site.configure(NOWHERE, &format!("include = '{entry}'"));
        let (status, output) = site.cli(&["check"]);
        assert!(status == 1 && output.contains(message), "{output}");
    }
}

#[test]
fn paths_start_from_the_file_that_holds_them() {
    let (site, backend) = (Site::new(), Backend::start());
    site.write("team/jwt.secret", SECRET);
    site.write("team/keys.toml", "");
    site.write("team/page.txt", "the team's");
    site.write("team/schema.json", r#"{ "required": ["team"] }"#);
    site.write("schema.json", r#"{ "required": ["main"] }"#);
    site.write(
        "team/team.toml",
        r#"
        [auth.users]
        type = "jwt"
        algorithms = "HS256"
        secret = [{ file = "jwt.secret" }]

        [auth.keys]
        type = "api_key"
        file = "./keys.toml"
        grant = { file = "ann" }

        [[route]]
        match = "/page"
        auth = ["users", "keys"]
        roles = "file"
        respond = { body = { file = "page.txt" } }

        [[route]]
        match = "/own"
        auth = "none"
        validate = { query = "schema.json" }

        [[route]]
        match = "/inherited"
        auth = "none"
        policy = "checked"
        audit = false
        "#,
    );
    let main = "include = 'team/team.toml'\n[policy.checked]\nvalidate.query = 'schema.json'";
    site.configure(&backend.url, main);
    let key = format!(
        "X-API-Key: {}",
        site.cli(&["key", "create", "ann"]).1.trim()
    );
    let gateway = site.launch(&mut site.command(&["run"]));

    assert_eq!(gateway.get("/page", &[&key]).text(), "the team's");
    let targets = ["/own?team=1", "/own?main=1", "/inherited?main=1"];
    assert_eq!(
        targets.map(|target| gateway.get(target, &[]).status),
        [200, 422, 200]
    );
    assert_eq!(site.cli(&["token", "jwt"]).0, 0);
}

#[test]
fn reloads_follow_the_files_and_take_them_as_one() {
    let (site, backend) = (Site::new(), Backend::start());
    let gateway = site.start(&backend.url, &format!("{MAIN}\n{OPEN}"));
    let becomes = |text: &str| {
        eventually(text, || {
            (gateway.get("/a", &[]).text() == text).then_some(())
        });
    };

    site.write("routes/a.toml", answering("/a", "new"));
    becomes("new");
    site.write("routes/a.toml", answering("/a", "edited"));
    becomes("edited");

    // The route moves to a file with a mistake, and must not fall to the open one meanwhile.
    site.write("routes/b.toml", answering("/a", "moved") + "colour = 1");
    site.write("routes/a.toml", "");
    assert!(!gateway.reload());
    assert_eq!(gateway.get("/a", &[]).text(), "edited");

    site.write("routes/b.toml", answering("/a", "moved"));
    becomes("moved");
    std::fs::remove_file(site.path("routes/b.toml")).unwrap();
    becomes("ok");
}

#[test]
fn diff_follows_the_includes_of_each_config() {
    let site = Site::new();
    let route = |schema: &str, roles: &str| {
        format!("[[route]]\nmatch = '/a'\nauth = 'users'\nvalidate.body = '{schema}'\n{roles}")
    };
    site.configure(NOWHERE, &format!("{MAIN}\n{JWT_AUTH}"));
    let main = site.read("gateway.toml");
    for folder in ["", "old/"] {
        site.write(&format!("{folder}schema.json"), r#"{ "type": "object" }"#);
    }
    site.write(
        "old/gateway.toml",
        format!("{main}\n{}", route("schema.json", "roles = 'admin'")),
    );
    let diff = ["diff", "old/gateway.toml", "gateway.toml"];

    site.write("routes/a.toml", route("../schema.json", "roles = 'admin'"));
    assert_eq!(site.report(&diff)["changes"], json!([]));

    site.write("routes/a.toml", route("../schema.json", ""));
    let (status, output) = site.cli(&diff);
    assert!(
        status == 1 && output.contains("/a  (routes/a.toml:2)"),
        "{output}"
    );

    site.write("copy.toml", main);
    let (_, output) = site.cli(&["diff", "copy.toml", "gateway.toml"]);
    assert!(
        output.contains("both configs include the same routes/a.toml")
            && output.contains("Not compared: routes/a.toml."),
        "{output}"
    );
}

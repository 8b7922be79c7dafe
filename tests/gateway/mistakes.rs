//! What `check` says of a config with mistakes, and of one that loads but cannot work.

use serde_json::{Value, json};

use crate::harness::*;

fn check(config: &str) -> Value {
    let site = Site::new();
    site.write("keys.toml", "");
    site.configure(NOWHERE, config);
    let (_, output) = site.cli(&["check", "--strict", "--json"]);
    serde_json::from_str(&output).expect(&output)
}

/// Each line with a comment has one error, which holds the comment's text. No other line has any.
#[track_caller]
fn assert_errors_are_as_commented(config: &str) {
    let (config, report) = (unindent(config), check(config));
    let lines = config.lines().zip(1..);
    let expected: Vec<_> = lines
        .filter_map(|(line, number)| Some((number, line.split_once(" # ")?.1)))
        .collect();

    let errors = report["errors"].as_array().unwrap();
    assert_eq!(errors.len(), expected.len(), "{report:#}");
    for (error, (line, text)) in errors.iter().zip(expected) {
        let said = format!("{} {}", error["message"], error["mend"]);
        assert!(
            error["line"] == line && said.contains(text),
            "{text}: {error}"
        );
    }
    assert_eq!(report["error"], errors[0]);
}

#[test]
fn all_mistakes_are_told_at_once_and_none_twice() {
    assert_errors_are_as_commented(
        r#"
        [[listener]]
        address = ":8443" # 0.0.0.0:8443

        [[listener]]
        address = "localhost:9000" # 127.0.0.1:9000

        [limit.shape]
        by = "ip"
        rate = "fast" # is not a rate
        burst = "ten" # `limit.shape.burst`: expected a whole number from 1
        shadwo = true # did you mean `shadow`

        [limit.syntax]
        by = ip # text goes in quotes
        rate = "1/s"
        rate = "2/s" # duplicate key `rate`

        [limit.meaning]
        by = "ip"
        rate = "1/s"
        store = "nowhere" # unknown store
        exempt_principals = "broken:ann"

        [auth.broken]
        type = "jtw" # did you mean `jwt`

        [auth.unread]
        type = "api_key"
        file = "gone.toml" # cannot read

        [policy.p]
        auth = "broken"
        errors = "flat" # `policy.p.errors`: expected a table
        upstream = "apj" # unknown upstream

        [[route]]
        path = "/a" # did you mean `match`
        auth = ["broken", "unraed"] # did you mean `unread`

        [[route]]
        match = "/b"
        policy = "p"
        roles = "admin"
        limits = ["shape", "syntax", "meaning"]

        [[route]]
        match = "/c"
        atuh = "none" # did you mean `auth`
        limits = ["shape", "nothing"] # unknown limit
        cors.origins = 1 # `route.cors.origins`
        "#,
    );
}

#[test]
fn a_mistake_in_what_routes_inherit_hides_none_of_their_own() {
    assert_errors_are_as_commented(
        r#"
        [upstream.api]
        servers = "http://127.0.0.1:1"
        timeout = 10 # `upstream.api.timeout`

        [[route]] # has no `auth`
        match = "/a"

        [[route]]
        match = "/b/{id}"
        auth = "none"
        rewrite = "/v2/$1" # has no `$1`

        [[route]]
        match = "/c/{id}"
        auth = "none"
        rewrite = "/v2/$id" # write `{id}`

        [[route]]
        match = "/d"
        auth = "none"
        rewrite = "/odata/$count"

        [[limit.l]] # write [limit.l]
        by = "ip"
        "#,
    );
    assert_errors_are_as_commented(
        r#"
        [route]
        match = "/a"
        [route] # [[route]]
        match = "/b"
        "#,
    );
}

#[test]
fn the_list_of_mistakes_is_bounded() {
    let report = check(&"[[route]]\ncolour = 1\n".repeat(500));
    let errors = report["errors"].as_array().unwrap();
    assert_eq!(errors.len(), 51);
    assert!(errors[50]["message"].to_string().contains("more mistakes"));
}

#[test]
fn policy_that_cannot_work_is_a_warning_and_advice_a_note() {
    let sections = r#"
        [auth.bare]
        type = "nip98"
        origins = "https://api.example"

        [auth.keys]
        type = "api_key"
        file = "keys.toml"

        [limit]
        ip = { by = "ip", rate = "1/s" }
        tokens = { by = "ip", rate = "9/s", charge = "response:/usage/total_tokens" }
        tenant = { by = "tenant", rate = "1/s" }
        plan = { by = "principal", rate = "1/s", tier = "claim:plan", tiers.pro.rate = "2/s" }

        [check]
        acknowledge = ["unused", "nip98-no-ip-limit"]

        [policy.strict]
        roles = "admin"

        [defaults]
        limits = "ip"

        [[route]]
        name = "r"
    "#;

    for (keys, warnings, notes) in [
        (
            "auth = 'bare'\nroles = 'a'\nscopes = 'b'",
            "no-roles:r no-scopes:r",
            "",
        ),
        ("auth = 'bare'\ntenants = 'a'", "no-tenant:r", ""),
        (
            "auth = 'bare'\ntenant_match.value = 'query:t'",
            "no-tenant:r",
            "",
        ),
        (
            "auth = ['bare', 'keys']\nroles = 'a'\nlimits = ['ip', 'tenant', 'plan']",
            "",
            "",
        ),
        (
            "auth = 'bare'\nlimits = ['ip', 'tenant', 'plan']",
            "no-limit-key:tenant:r no-tier:plan:r",
            "",
        ),
        (
            "auth = 'none'\nlimits = ['ip', 'tenant']\nunverified_tenant = 'query:t'",
            "",
            "",
        ),
        (
            "auth = 'bare'\nupstream.by_tenant.a = 'api'",
            "no-upstream-key:r",
            "",
        ),
        (
            "auth = 'keys'\nforward_headers.x-cn = 'cert:cn'",
            "nothing-to-forward:r",
            "",
        ),
        (
            "auth = 'none'\nallow_ips = '10.0.0.1'\ndeny_ips = '0.0.0.0/0'",
            "no-address:r",
            "",
        ),
        (
            "auth = 'none'\nvalidate.body = { type = 'object', requried = ['a'] }",
            "misspelt-keyword:r:body",
            "",
        ),
        (
            "auth = 'keys'\nmatch = '/sse'\ntimeout = '5min'\n[server]\nstream_timeout = '10s'",
            "",
            "short-timeout:r",
        ),
        ("auth = 'keys'\nlimits = 'tokens'", "", "short-timeout:r"),
        ("auth = 'keys'\nlimits = 'tenant'", "", "ip-limit-dropped:r"),
        (
            "auth = 'keys'\npolicy = 'strict'\nroles = []",
            "",
            "demand-lifted:r",
        ),
        (
            "auth = 'keys'\nmatch = '/v1/chat/completions'",
            "",
            "short-timeout:r",
        ),
        (
            "auth = 'keys'\nmatch = '/v1/chat/completions'\ntimeout = '5min'",
            "",
            "",
        ),
    ] {
        let path = if keys.contains("match = ") {
            ""
        } else {
            "match = '/'"
        };
        let report = check(&format!("{sections}{keys}\n{path}\n"));
        let ids = |list: &str| {
            let all = report[list]
                .as_array()
                .unwrap_or_else(|| panic!("{report}"));
            let ids: Vec<_> = all.iter().map(|one| one["id"].as_str().unwrap()).collect();
            ids.join(" ")
        };
        assert_eq!([ids("warnings"), ids("notes")], [warnings, notes], "{keys}");
        assert_eq!(report["ok"], warnings.is_empty());
    }
}

#[test]
fn key_commands_say_what_an_operator_would_miss() {
    let site = Site::new();
    assert_eq!(site.cli(&["init", "--upstream", "localhost:8000"]).0, 2);
    assert_eq!(site.cli(&["init", "--upstream", NOWHERE]).0, 0);
    assert!(site.read("gateway.toml").contains(NOWHERE));

    let create = || site.cli(&["key", "create", "ann", "--tenant", "acme"]).1;
    assert!(!create().contains("already"));
    let second = create();
    assert!(
        second.contains("ann has a key already") && !second.contains("differ"),
        "{second}"
    );
    let listed: Value = serde_json::from_str(&site.cli(&["key", "list", "--json"]).1).unwrap();
    assert_eq!(
        listed[1],
        json!({ "id": "ann", "tenant": "acme", "roles": [], "scopes": null, "expires": null })
    );

    site.cli(&[
        "key", "create", "bob", "--tenant", "acme", "--role", "a", "--claim", "plan=pro",
    ]);
    let (_, rotated) = site.cli(&["key", "create", "bob", "--role", "a"]);
    assert!(
        rotated.contains("they differ in tenant and claims"),
        "{rotated}"
    );

    let keys = ".portcullis/keys.toml";
    site.write(keys, site.read(keys).replace("acme", ""));
    let (status, output) = site.cli(&["check", "--strict"]);
    assert!(status == 1 && output.contains("keys.toml:4"), "{output}");
}

//! What `check` warns of, and how a warning is acknowledged.

use serde_json::json;

use super::{POSTS, site};
use crate::harness::*;

fn warnings(site: &Site) -> Vec<String> {
    let report = site.report(&["check"]);
    let all = report["warnings"]
        .as_array()
        .unwrap_or_else(|| panic!("{report}"));
    assert!(
        all.iter()
            .all(|found| found["warning"]["line"].is_u64() && found["warning"]["mend"].is_string())
    );
    all.iter()
        .map(|found| found["id"].as_str().unwrap().into())
        .collect()
}

#[test]
fn check_gives_every_warning_its_line_and_mend() {
    let site = site(
        r#"
        [server]
        admin = "0.0.0.0:9480"
        trusted_proxies = "0.0.0.0/0"

        [auth.web]
        type = "jwt"
        algorithms = "HS256"
        secret = "short"
        token = "cookie:session"

        [auth.nostr]
        type = "nip98"
        origins = "https://example.com"
        mode = "reusable"

        [auth.nodes]
        type = "mtls"
        ca = "old.pem"
        crl = "crl.pem"

        [auth.sso]
        type = "jwt"
        algorithms = "RS256"
        audience = "a"
        jwks_url = "http://id.test/keys"

        [auth.tenants]
        type = "jwt"
        algorithms = "EdDSA"
        audience = "a"
        tenant = "claim:t"
        tenant_keys.a = "a.pem"
        roles = "claim:r"

        [auth.keys]
        type = "api_key"
        postgres = { url = "postgres://db.test/app", query = "SELECT $1" }

        [[route]]
        name = "admin"
        match = "POST /admin"
        auth = ["web", "nostr", "keys", "sso", "tenants"]
        tenants = []

        [[route]]
        name = "trial"
        match = "/trial"
        auth = "web"
        csrf = "browser"
        shadow = true

        [[route]]
        match = "/{*rest}"
        auth = "none"
        "#,
    );
    Ca::new(&site, "ca").issue(&site, "old", |params| {
        params.not_after = rcgen::date_time_ymd(2020, 1, 1)
    });
    site.write("crl.pem", Ca::new(&site, "other").revoke(1));
    site.write("a.pem", Signer::new("EdDSA").pem());

    let expected = [
        "certificate-expiry:old.pem",
        "cookie-no-csrf:admin",
        "empty-list:admin",
        "inline-secret:web",
        "method-falls-open:admin",
        "nip98-no-ip-limit:admin",
        "nip98-no-max-age:nostr",
        "no-audience:web",
        "no-client-cert:nodes",
        "plaintext-database:keys",
        "plaintext-key-set:sso",
        "public-admin:server",
        "shadow:trial",
        "short-secret:web",
        "stray-crl:nodes",
        "tenant-signed-roles:tenants",
        "trusts-every-proxy:server",
        "unused:auth.nodes",
    ];

    assert_eq!(warnings(&site), expected);
}

#[test]
fn strict_check_fails_until_warnings_are_acknowledged() {
    let with = |list: &str| {
        site(&format!(
            r#"
            {JWT_AUTH}
            {POSTS}

            [check]
            acknowledge = {list}
            "#
        ))
    };
    let partly = with(r#"["inline-secret", "no-audience:others"]"#);

    assert_eq!(warnings(&partly), ["no-audience:users"]);
    assert_eq!(partly.cli(&["check", "--strict"]).0, 1);
    assert_eq!(
        with(r#"["inline-secret", "no-audience:users"]"#)
            .cli(&["check", "--strict"])
            .0,
        0
    );

    let (status, output) = with(r#""no-audiense""#).cli(&["check"]);
    assert!(
        status == 1 && output.contains("did you mean `no-audience`"),
        "{output}"
    );
}

#[test]
fn check_warns_where_any_stranger_can_get_a_token_that_is_enough() {
    const GITHUB: &str = "issuer = 'https://token.actions.githubusercontent.com'\ndiscover = true";
    let issuer = |url: &str| format!("issuer = '{url}'\ndiscover = true");
    let github = |more: &str| format!("{GITHUB}\n{more}");
    let entra = "https://login.microsoftonline.com";
    let (alone, open) = ("auth = 'ci'", "open-issuer:ci");

    for (keys, route, expected) in [
        (github(""), alone, open),
        (github("require.email_verified = true"), alone, open),
        (github("tenant = 'claim:repository_owner'"), alone, open),
        (github(""), "auth = ['users', 'ci']", open),
        (
            github(""),
            "auth = { all = ['ci', ['users', 'none']] }",
            open,
        ),
        (issuer("https://gitlab.com"), alone, open),
        (issuer("https://accounts.google.com/"), alone, open),
        (
            format!("jwks_url = '{entra}/common/discovery/v2.0/keys'"),
            alone,
            open,
        ),
        (
            issuer(&format!("{entra}/organizations/v2.0")),
            alone,
            "issuer-alias:ci",
        ),
        (
            issuer(&format!("{entra}/{{tenantid}}/v2.0")),
            alone,
            "any-tenant:ci",
        ),
        (issuer("https://gitlab.com.example"), alone, ""),
        (
            issuer("https://token.actions.githubusercontent.com/acme"),
            alone,
            "",
        ),
        (github("require.repository_id = '1'"), alone, ""),
        (
            github("tenant = { from = 'claim:o', table = { a = 'b' } }"),
            alone,
            "",
        ),
        (
            github("grant.admin = 'ann'"),
            "auth = 'ci'\nroles = 'admin'",
            "",
        ),
        (
            github("tenant = 'claim:o'"),
            "auth = 'ci'\ntenants = 'acme'",
            "",
        ),
        (github(""), "auth = { all = ['ci', 'users'] }", ""),
        (github(""), "auth = ['ci', 'none']", ""),
    ] {
        let site = site(&format!(
            r#"
            {JWT_AUTH}
            [auth.ci]
            type = "jwt"
            algorithms = "RS256"
            audience = "api"
            {keys}

            [[route]]
            match = "/"
            {route}
            "#
        ));
        let mut found = warnings(&site);
        found.retain(|id| id.ends_with(":ci"));
        assert_eq!(found.join(" "), expected, "{keys} {route}");
    }

    let login = site(&format!(
        r#"
        [auth.users]
        type = "oidc"
        issuer = "https://accounts.google.com"
        client_id = "tool"
        redirect_url = "https://tool.test/callback"
        session_secret = "{SECRET}"
        {GUARDED}
        "#
    ));
    assert!(warnings(&login).contains(&"open-issuer:users".into()));
}

#[test]
fn an_unknown_warning_is_answered_with_each_kind_once() {
    let (_, output) = site("[check]\nacknowledge = 'zzzzzzzz'").cli(&["check"]);
    for kind in ["inline-secret", "no-audience", "no-authorization-server"] {
        assert_eq!(output.matches(kind).count(), 1, "{output}");
    }
}

#[test]
fn check_warns_of_just_the_removals_that_leave_a_header_in_place() {
    let names = [
        "content-length",
        "host",
        "x-debug",
        "x-email",
        "x-forwarded-for",
        "x-forwarded-host",
        "x-forwarded-prefix",
        "x-principal-id",
        "x-request-id",
        "x-tenant-id",
    ];
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        [headers]
        forwarded_for = "X-Client"
        {JWT_AUTH}

        [[route]]
        match = "/app/{{*rest}}"
        auth = "users"
        strip_prefix = "/app"
        forward_headers.X-Email = "claim:sub"
        request_headers.remove = {names:?}
        "#
    ));
    let token = bearer(json!({ "sub": "ann" }));
    let reply = gateway.send("POST /app/a", &[&token, "X-Debug: 1"], "body");
    assert_eq!(reply.status, 200);

    let idle = |site: &Site| -> Vec<String> {
        let found = warnings(site);
        let names = found
            .iter()
            .filter_map(|id| id.strip_prefix("idle-header-edit:"));
        names.map(String::from).collect()
    };
    let arrived = names
        .into_iter()
        .filter(|name| backend.header(name).is_some());
    assert_eq!(idle(&gateway.site), Vec::from_iter(arrived));

    let others = site(&format!(
        r#"
        {OPEN}
        hsts = true
        forward_headers.X-Address = "ip"
        request_headers.set = {{ X-Address = "a", X-Edge = "1" }}
        response_headers.remove = ["X-Request-Id", "Server"]
        response_headers.set.Strict-Transport-Security = "max-age=1"
        "#
    ));
    assert_eq!(
        idle(&others),
        ["strict-transport-security", "x-address", "x-request-id"]
    );
}

#[test]
fn check_warns_where_introspection_and_a_jwt_undo_each_others_checks() {
    let (bound, either) = ("binding = 'check'", "['users', 'opaque']");
    let bound_web = "binding = 'check'\nrequire.azp = 'web'";
    let (weak_opaque, weak_users) = ("weaker-alternative:opaque", "weaker-alternative:users");

    for (users, opaque, auth, expected) in [
        ("", "", either, ""),
        (bound, "", either, weak_opaque),
        ("", bound, either, weak_users),
        (bound, bound, either, ""),
        (
            "single_use = true",
            "",
            "['opaque', ['users']]",
            weak_opaque,
        ),
        ("single_use = false", "", either, ""),
        (
            "revocation = { file = 'revoked.toml', token = '{jti}' }",
            "",
            either,
            weak_opaque,
        ),
        (bound, "require.kind = 'opaque'", either, ""),
        (bound, "issuer = 'https://a.test'", either, weak_opaque),
        (bound, "issuer = 'https://b.test'", either, ""),
        (bound, "token = 'header:X-Token'", either, ""),
        (bound, "", "{ all = ['users', 'opaque'] }", ""),
        (bound, "", "[{ all = ['users', 'opaque'] }, 'none']", ""),
        (
            bound,
            "",
            "[{ all = ['users', 'other'] }, 'opaque']",
            weak_opaque,
        ),
        (
            bound,
            "",
            "['users', { all = ['other', 'opaque'] }]",
            weak_opaque,
        ),
        ("binding = 'require'", bound, either, weak_opaque),
        (bound_web, "require.azp = 'web'", either, weak_opaque),
        (bound_web, "require_present = 'azp'", either, weak_opaque),
        (bound_web, "require.azp = 'cli'", either, ""),
        (bound_web, "require_present = 'kind'", either, ""),
    ] {
        let site = site(&format!(
            r#"
            [auth.users]
            type = "jwt"
            algorithms = "HS256"
            issuer = "https://a.test"
            secret = "{SECRET}"
            {users}

            [auth.opaque]
            type = "introspection"
            url = "https://a.test/introspect"
            client_id = "gateway"
            client_secret = "{SECRET}"
            {opaque}

            [auth.other]
            type = "jwt"
            algorithms = "HS256"
            secret = "{SECRET}"
            token = "header:X-Other"

            [[route]]
            match = "/"
            auth = {auth}
            "#
        ));
        site.write("revoked.toml", "version = 1");

        let mut found = warnings(&site);
        found.retain(|id| id.starts_with("weaker-alternative"));
        assert_eq!(found.join(" "), expected, "{users}; {opaque}; {auth}");
    }
}

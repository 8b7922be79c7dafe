//! Where identities and their revocations live: a provider, PostgreSQL, CRLs and watched files.

use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::harness::*;

const ROUTE: &str = "\n[[route]]\nmatch = \"/{*rest}\"\nauth = \"users\"\n";

fn verdict(gateway: &Gateway, header: &str) -> String {
    gateway.reason(&gateway.get("/", &[header]))
}

#[test]
fn discovery_and_rotation_work_against_a_real_provider() {
    let (site, port) = (Site::new(), free_port());
    let start = || {
        let mut node = Command::new("node");
        node.arg(repo("tests/clients/oidc_issuer.mjs"))
            .arg(port.to_string())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let provider = Process::start(&mut node);
        eventually("the provider", || std::net::TcpStream::connect(("127.0.0.1", port)).ok());
        let grant = site
            .curl(&["-u", "app:test", "-d", "grant_type=client_credentials", &format!("http://127.0.0.1:{port}/token")])
            .json();
        (provider, format!("Authorization: Bearer {}", grant["access_token"].as_str().unwrap()))
    };
    let (provider, first) = start();
    let (gateway, _backend) = Gateway::start(&format!(
        "[auth.users]\ntype = \"jwt\"\nalgorithms = \"RS256\"\naudience = \"api\"\ndiscover = true\nissuer = \"http://127.0.0.1:{port}\"{ROUTE}"
    ));
    eventually("readiness", || (gateway.admin("/readyz").status == 200).then_some(()));
    drop(provider);
    assert_eq!(verdict(&gateway, &first), "admitted", "the last good set serves through an outage");
    let (_provider, second) = start();
    assert_eq!([verdict(&gateway, &second), verdict(&gateway, &first)], ["admitted", "unknown_key"]);
}

#[test]
fn tokens_shaped_as_the_big_providers_issue_them_pass() {
    for (settings, claims) in [
        (
            "roles = \"claim:https://example.test/roles\"\nscopes = \"claim:scope\"",
            json!({ "https://example.test/roles": ["r"], "scope": "a b" }),
        ),
        (
            "roles = \"claim:/realm_access/roles\"\nscopes = \"claim:scope\"",
            json!({ "realm_access": { "roles": ["r"] }, "scope": "a" }),
        ),
        (
            "roles = \"claim:cognito:groups\"\nscopes = \"claim:scope\"\nrequire = { client_id = \"c\" }",
            json!({ "cognito:groups": ["r"], "scope": "a", "client_id": "c" }),
        ),
        ("roles = \"claim:roles\"\nscopes = \"claim:scp\"", json!({ "roles": ["r"], "scp": ["a"] })),
    ] {
        let (gateway, _backend) = Gateway::start(&format!(
            "{JWT_AUTH}principal = \"claim:exp\"\n{settings}{ROUTE}roles = \"r\"\nscopes = \"a\""
        ));
        assert_eq!(verdict(&gateway, &format!("Authorization: Bearer {}", jwt(claims))), "admitted", "{settings}");
    }
}

#[test]
fn a_revocation_file_takes_effect_even_while_the_config_is_broken() {
    let (site, backend) = (Site::new(), Backend::start());
    site.write("revoked.toml", "");
    let gateway = site.start(
        &backend.url,
        &format!(
            "{JWT_AUTH}token = \"cookie:login\"\nrevocation = {{ file = \"revoked.toml\", token = \"{{jti}}\" }}{ROUTE}"
        ),
    );
    let cookie = format!("Cookie: a=b; login={}", jwt(json!({ "sub": "ann", "jti": "7" })));
    assert_eq!(verdict(&gateway, &cookie), "admitted");
    site.write("gateway.toml", "broken");
    site.write("revoked.toml", "[revoked]\n7 = true");
    eventually("the revocation", || (verdict(&gateway, &cookie) == "revoked").then_some(()));
}

#[test]
fn single_use_holds_across_gateways_and_a_full_table_refuses() {
    let redis = Redis::start();
    let shared = format!(
        "{JWT_AUTH}single_use = {{ store = \"s\" }}\n[store.s]\nurl = \"{}\"\ntimeout = \"5s\"{ROUTE}",
        redis.url()
    );
    let [(one, _a), (other, _b), (small, _c)] =
        [&shared, &shared, &format!("{JWT_AUTH}single_use = {{ max_entries = 1 }}{ROUTE}")]
            .map(|config| Gateway::start(config));
    let [ann, bob] = ["ann", "bob"].map(|name| format!("Authorization: Bearer {}", jwt(json!({ "sub": name }))));
    assert_eq!([verdict(&one, &ann), verdict(&other, &ann)], ["admitted", "replayed"]);
    assert_eq!([&ann, &bob, &ann].map(|token| verdict(&small, token)), ["admitted", "single_use_full", "replayed"]);
}

#[test]
fn a_crl_ends_a_spiffe_identity_that_an_intermediate_issued() {
    let (site, backend) = (Site::new(), Backend::start());
    let root = Ca::new(&site, "ca");
    root.issue(&site, "server", |_| {});
    let mut params = rcgen::CertificateParams::default();
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let middle = Ca(rcgen::CertifiedIssuer::signed_by(params, rcgen::KeyPair::generate().unwrap(), &root.0).unwrap());
    site.write("middle.pem", middle.0.pem());
    middle.issue(&site, "node", |params| {
        params.serial_number = Some(7.into());
        params.subject_alt_names = vec![rcgen::SanType::URI("spiffe://acme/web".try_into().unwrap())];
    });
    let revoke = |serial: u64| {
        let (past, future) = (rcgen::date_time_ymd(2020, 1, 1), rcgen::date_time_ymd(2090, 1, 1));
        let revoked = rcgen::RevokedCertParams {
            serial_number: serial.into(),
            revocation_time: past,
            reason_code: None,
            invalidity_date: None,
        };
        let list = rcgen::CertificateRevocationListParams {
            this_update: past,
            next_update: future,
            crl_number: serial.into(),
            issuing_distribution_point: None,
            revoked_certs: vec![revoked],
            key_identifier_method: rcgen::KeyIdMethod::Sha256,
        };
        site.write("crl.pem", list.signed_by(&middle.0).unwrap().pem().unwrap());
    };
    revoke(1);
    let gateway = site.start(&backend.url, &format!(
        "[[listener]]\naddress = \"127.0.0.1:0\"\ncertificates = {{ cert = \"server.pem\", key = \"server.key\" }}\nrequest_client_cert = true\n\
         [auth.users]\ntype = \"mtls\"\nca = \"ca.pem\"\nintermediates = \"middle.pem\"\ncrl = \"crl.pem\"\nprincipal = \"cert:uri\"{ROUTE}forward_client_cert = true"
    ));
    let reason = || {
        gateway.reason(&site.curl(&[
            "--cacert",
            "ca.pem",
            "--cert",
            "node.pem",
            "--key",
            "node.key",
            &format!("https://{}/", gateway.addresses[0]),
        ]))
    };
    assert_eq!(reason(), "admitted");
    assert_eq!(backend.header("x-principal-id").unwrap(), "spiffe://acme/web");
    assert!(backend.header("client-cert").unwrap().starts_with(":MI"));
    revoke(7);
    assert!(gateway.reload());
    assert_eq!(reason(), "revoked");
}

/// A real PostgreSQL, which refuses to run as root.
struct Postgres(Site);

impl Postgres {
    fn run(&self, script: &str) -> bool {
        let mut shell = Command::new(if rustix::process::geteuid().is_root() { "/usr/sbin/runuser" } else { "env" });
        shell.args(rustix::process::geteuid().is_root().then_some(["-u", "postgres", "--"]).into_iter().flatten());
        let script = format!("for bin in /usr/lib/postgresql/*/bin; do PATH=$bin:$PATH; done; {script}");
        shell.args(["sh", "-c", &script]).current_dir(self.0.path("")).stdout(Stdio::null()).status().unwrap().success()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.run("pg_ctl -D data -m immediate stop");
    }
}

#[test]
fn api_keys_are_found_in_postgresql_by_the_operators_query() {
    use argon2::PasswordHasher;
    let (database, port) = (Postgres(Site::new()), free_port());
    std::fs::set_permissions(database.0.path(""), std::fs::Permissions::from_mode(0o777)).unwrap();
    let hash = argon2::Argon2::default().hash_password(b"acme_one_secret").unwrap();
    database.0.write("keys.sql", format!(
        "CREATE TABLE keys AS VALUES (1, 'acme_one', '{hash}', ARRAY['read'], NULL::timestamp), (2, 'acme_two', '{}', NULL, '2020-01-01')",
        sha256_hex("acme_two_secret")
    ));
    assert!(database.run(&format!(
        "initdb -A trust -U test -N data && pg_ctl -D data -l log -o '-h 127.0.0.1 -p {port} -k \"\"' -w start && psql -h 127.0.0.1 -p {port} -U test -f keys.sql postgres"
    )));
    let query = "SELECT column1 id, column3 hash, column4 scopes, column5 expires FROM keys WHERE column2 = $1";
    let (gateway, backend) = Gateway::start(&format!(
        "[auth.users]\ntype = \"api_key\"\npostgres = {{ url = \"postgres://test@127.0.0.1:{port}/postgres\", prefix_length = 8, timeout = \"10s\", query = \"{query}\" }}{ROUTE}"
    ));
    let check = |key: &str| verdict(&gateway, &format!("X-API-Key: {key}"));
    assert_eq!(
        ["acme_one_wrong", "acme_one_secret", "acme_two_secret", "' OR 1=1 --"].map(check),
        ["unknown_key", "admitted", "expired", "unknown_key"]
    );
    assert_eq!(backend.header("x-principal-scopes").unwrap(), "read");
    drop(database);
    assert_eq!(check("acme_new_secret"), "store_unavailable");
}

#[test]
fn a_registration_token_needs_its_own_tenants_key_and_is_spent_only_by_a_good_request() {
    let (site, backend) = (Site::new(), Backend::start());
    for tenant in ["acme", "other"] {
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
        site.write(&format!("{tenant}.pem"), key.public_key_pem());
        site.write(&format!("{tenant}.key"), key.serialize_pem());
    }
    let gateway = site.start(&backend.url, &format!(
        "[auth.users]\ntype = \"jwt\"\nalgorithms = \"EdDSA\"\ntenant = \"claim:t\"\nexpires = \"until\"\nsingle_use = true\n\
         tenant_keys = {{ acme = \"acme.pem\", other = \"other.pem\" }}{ROUTE}tenant_match = {{ value = \"body:/t\" }}"
    ));
    let mint = |key: &str, year: u16| {
        site.cli(&[
            "token",
            "jwt",
            "--key",
            key,
            "--claim",
            "t=acme",
            "--claim",
            &format!("until={year}-01-01T00:00:00Z"),
        ])
        .1
    };
    let good = mint("acme.key", 2090);
    for (token, tenant, reason) in [
        (&mint("other.key", 2090), "acme", "bad_signature"),
        (&mint("acme.key", 2020), "acme", "expired"),
        (&good, "other", "tenant_mismatch"),
        (&good, "acme", "admitted"),
        (&good, "acme", "replayed"),
    ] {
        let headers = [&*format!("Authorization: Bearer {}", token.trim()), "Content-Type: application/json"];
        assert_eq!(gateway.reason(&gateway.send("POST /", &headers, json!({ "t": tenant }).to_string())), reason);
    }
}

#[test]
fn address_lists_signer_lists_and_named_tenants_apply() {
    let (gateway, backend) = Gateway::start(&format!(
        "[server]\ntrusted_proxies = \"127.0.0.1\"\n[auth.users]\ntype = \"nip98\"\norigins = \"https://a.test\"\nallow = \"{}\"{ROUTE}\
         [[route]]\nmatch = \"/open\"\nauth = \"none\"\nallow_ips = \"192.0.2.0/24\"\ndeny_ips = \"192.0.2.9\"\nunverified_tenant = \"query:org\"",
        "79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798"
    ));
    let from = |address: &str| gateway.get("/open?org=acme", &[&format!("X-Forwarded-For: {address}")]).status;
    assert_eq!(["192.0.2.1", "192.0.2.9", "198.51.100.1"].map(from), [200, 403, 403]);
    assert_eq!(backend.header("x-tenant-id").unwrap(), "acme");
    // The secret key 1 is the listed signer's.
    let signer = |secret: u8| {
        gateway.site.write("secret", format!("{secret:064x}"));
        let event = gateway.site.cli(&["token", "nip98", "GET", "https://a.test/", "--key", "secret"]).1;
        verdict(&gateway, &format!("Authorization: Nostr {}", event.trim()))
    };
    assert_eq!([1, 2].map(signer), ["admitted", "signer_denied"]);
}

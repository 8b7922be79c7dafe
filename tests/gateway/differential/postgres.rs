//! Key tables and database URLs, judged by `psql`.
//!
//! Differences kept on purpose, for which docs/api-keys.md gives the reasons:
//! - `sslmode=require` without `sslrootcert` verifies the server, where `psql` does not.
//! - A failed handshake is not followed by an attempt without TLS.

use std::os::unix::fs::PermissionsExt;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{TestRunner, contextualize_config};

use crate::harness::*;
use crate::stores::{key_verdict, keys_in};

const PATIENT: &str = "timeout = '20s'";
const PASSWORD: &str = r"p@ss w/o'rd\?";

#[test]
fn a_row_means_what_the_database_reads_in_it() {
    let database = Postgres::start(
        "CREATE TYPE rank AS ENUM ('admin', 'member'); CREATE DOMAIN moment AS timestamp;
         CREATE TABLE keys ()",
    );
    let names = || {
        select(vec![
            "'ann'::text",
            "'ann'::varchar(9)",
            "'ann'::char(9)",
            "7",
            "9007199254740993",
            "12345678901234567890123::numeric",
            "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::uuid",
            "'admin'::rank",
        ])
    };
    let hashes = select(vec![
        "encode(sha256('key'), 'hex')",
        "encode(sha256('key'), 'hex')::char(64)",
        "encode(sha256('key'), 'hex')::char(80)",
        "encode(sha256('key'), 'hex')::varchar(64)",
        "sha256('key')",
    ]);
    let roles = select(vec![
        "NULL::text[]",
        "'{}'::text[]",
        "'{NULL}'::text[]",
        "'{a,NULL,b}'::varchar[]",
        "'{admin,member}'::rank[]",
        "'{1,2}'::int[]",
        "'{a,b}'::char(5)[]",
    ]);
    let extremes = vec![
        "NULL",
        "'infinity'",
        "'-infinity'",
        "'9999-12-31'",
        "'12000-01-01'",
        "'0044-03-15 BC'",
    ];
    let times = prop_oneof![
        3 => (-30..30).prop_map(|hours| format!("now() + interval '{hours} h 30 min'")),
        1 => select(extremes).prop_map(String::from),
    ];
    let time_types = select(vec!["timestamp", "timestamptz", "date", "moment"]);
    let zones = select(vec![
        "UTC",
        "Asia/Tokyo",
        "America/Los_Angeles",
        "Asia/Kathmandu",
    ]);
    let tenants = prop_oneof![names(), Just("NULL::text")];
    let cases = (names(), tenants, hashes, roles, times, time_types, zones);

    let outcome = TestRunner::new(contextualize_config(seeded(24))).run(&cases, |case| {
        let (id, tenant, hash, roles, time, time_type, zone) = case;
        let url = format!("{}?options=-c%20TimeZone%3D{zone}", database.url);
        let sql = format!(
            "DROP TABLE keys;
             CREATE TABLE keys AS SELECT {id} id, {tenant} tenant, {hash} hash, {roles} roles,
                ({time})::{time_type} expires;
             SELECT expires IS NULL OR expires > now(), id::text, tenant::text,
                array_to_string(roles::text[], ' ') FROM keys"
        );
        let theirs = succeed(&mut database.psql(&url, &sql));

        let config = keys_in(&url, "SELECT * FROM keys WHERE hash = $1", PATIENT);
        let (gateway, backend) = Gateway::start(&config);
        let verdict = key_verdict(&gateway, "key");

        if theirs.starts_with('f') {
            prop_assert_eq!(verdict, "expired");
        } else {
            prop_assert_eq!(verdict, "admitted");
            let ours = ["x-principal-id", "x-tenant-id", "x-principal-roles"]
                .map(|name| backend.header(name).unwrap_or_default());
            prop_assert_eq!(format!("t|{}\n", ours.join("|")), theirs);
        }
        Ok(())
    });
    outcome.unwrap();
}

/// A connection string in either of its spellings.
fn spell(parameters: &[(&str, &str)], as_url: bool) -> String {
    let encode = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
    if !as_url {
        let quote = |text: &str| text.replace('\\', r"\\").replace('\'', r"\'");
        let pairs = parameters.iter();
        return pairs
            .map(|(name, value)| format!("{name} = '{}' ", quote(value)))
            .collect();
    }

    let [user, password, host, port, database] = [0, 1, 2, 3, 4].map(|at| encode(parameters[at].1));
    let query: Vec<_> = parameters[5..]
        .iter()
        .map(|(name, value)| format!("{name}={}", encode(value)))
        .collect();
    format!(
        "postgresql://{user}:{password}@{host}:{port}/{database}?{}",
        query.join("&")
    )
}

#[test]
fn a_url_connects_when_psql_does_and_as_securely() {
    let (site, backend) = (Site::new(), Backend::start());
    let ca = Ca::new(&site, "ca");
    Ca::new(&site, "other");
    // For localhost, and not for 127.0.0.1.
    ca.issue(&site, "server", |params| {
        params.subject_alt_names.truncate(1)
    });
    ca.issue(&site, "certified", |_| {});
    let private = std::fs::Permissions::from_mode(0o600);
    std::fs::set_permissions(site.path("certified.key"), private).unwrap();
    let database = Postgres::start_with_tls(
        &site,
        &format!("CREATE USER certified; CREATE USER secret PASSWORD $${PASSWORD}$$"),
    );

    let who = "current_user || '-' || ssl";
    let session = "FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
    let cases = (
        select(vec!["test", "secret", "certified"]),
        select(vec![PASSWORD, PASSWORD, "wrong"]),
        select(vec!["localhost", "127.0.0.1"]),
        select(vec![
            "",
            "disable",
            "prefer",
            "require",
            "verify-ca",
            "verify-full",
        ]),
        select(vec!["", "ca.pem", "ca.pem", "other.pem"]),
        (any::<bool>(), any::<bool>()),
    );

    let outcome = TestRunner::new(contextualize_config(seeded(24))).run(&cases, |case| {
        let (user, password, host, mode, root, (has_certificate, as_url)) = case;
        let port = database.port.to_string();
        let mut parameters = vec![
            ("user", user),
            ("password", password),
            ("host", host),
            ("port", &port),
            ("dbname", "postgres"),
            ("hostaddr", "127.0.0.1"),
            ("sslmode", mode),
            ("sslrootcert", root),
        ];
        if has_certificate {
            parameters.extend([("sslcert", "certified.pem"), ("sslkey", "certified.key")]);
        }
        parameters.retain(|(_, value)| !value.is_empty());
        let url = spell(&parameters, as_url);

        let mut psql = database.psql(&url, &format!("SELECT {who} {session}"));
        let printed = psql.current_dir(site.path("")).output().unwrap().stdout;
        let mut expected = String::from_utf8(printed).unwrap().trim().to_owned();
        if matches!((mode, root), ("require", "") | ("" | "prefer", "other.pem")) {
            expected.clear();
        }

        let query = format!("SELECT {who} id, $1 hash {session}");
        let gateway = site.start(&backend.url, &keys_in(&url, &query, PATIENT));
        let ours = match gateway.get("/", &["X-API-Key: key"]).status {
            200 => backend.header("x-principal-id").unwrap(),
            _ => String::new(),
        };
        prop_assert_eq!(ours, expected, "{}\n{}", url, gateway.output());
        Ok(())
    });
    outcome.unwrap();
}

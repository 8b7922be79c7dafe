use super::*;

const PATIENT: &str = "timeout = '20s'";
const ANY_KEY: &str = "SELECT 'ann' id, $1 hash";
const SLEEPERS: &str = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";

#[test]
fn slow_lookups_fail_no_other_key_and_are_cancelled_at_their_timeout() {
    let database = Postgres::start("");
    let query = format!(
        "SELECT 'ann' id, '{}' hash FROM pg_sleep(CASE WHEN $1 LIKE 's%' THEN 600 ELSE 0 END)",
        sha256_hex("quick")
    );
    let config = keys_in(&database.url, &query, "prefix_length = 2\ntimeout = '4s'");
    let (gateway, _backend) = Gateway::start(&config);
    let await_sleepers = |count| {
        eventually("the queries", || {
            (database.sql(SLEEPERS) == count).then_some(())
        })
    };

    let slow = ["s1", "s2", "s3", "s3", "s3"].map(|key| {
        let head = GET.replace("\r\n\r\n", &format!("\r\nX-API-Key: {key}\r\n\r\n"));
        Wire::open(&gateway, head)
    });
    await_sleepers("3");
    assert_eq!(key_verdict(&gateway, "quick"), "admitted");

    assert_eq!(slow.map(|mut client| client.reply().status), [503; 5]);
    await_sleepers("0");
    assert_eq!(gateway.metric("lookup_up", &[]), 0.0);
    assert_eq!(gateway.metric("lookup_errors_total", &[]), 5.0);
    assert_eq!(times_logged(&gateway, "database is down"), 1);

    database.sql(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
         WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()",
    );
    assert_eq!(key_verdict(&gateway, "other"), "unknown_key");
    assert_eq!(gateway.metric("lookup_up", &[]), 1.0);
}

#[test]
fn the_index_of_any_type_of_hash_column_is_used_with_no_named_statement() {
    let database = Postgres::start("");
    for (table, hash) in [
        ("fixed", "encode(sha256(n::text::bytea), 'hex')::char(64)"),
        ("raw", "sha256(n::text::bytea)"),
    ] {
        database.sql(&format!(
            "CREATE TABLE {table} AS SELECT n id, {hash} hash FROM generate_series(1, 5000) n;
             CREATE INDEX ON {table} (hash); ANALYZE {table}"
        ));
        let query = format!(
            "SELECT * FROM {table} WHERE hash = $1 \
             AND NOT EXISTS (SELECT FROM pg_prepared_statements)"
        );
        let (gateway, _backend) = Gateway::start(&keys_in(&database.url, &query, PATIENT));
        assert_eq!(key_verdict(&gateway, "77"), "admitted", "{table}");

        drop(gateway);
        let scans = format!("SELECT idx_scan FROM pg_stat_user_tables WHERE relname = '{table}'");
        eventually("an index scan", || {
            (database.sql(&scans) != "0").then_some(())
        });
    }

    for query in [
        "SELECT * FROM raw WHERE hash = decode($1, 'hex')",
        "SELECT * FROM fixed WHERE $1 IS NOT NULL AND hash = $1; ",
        "SELECT * FROM fixed WHERE hash::text::bytea = $1::bytea -- the text's bytes",
    ] {
        let (gateway, _backend) = Gateway::start(&keys_in(&database.url, query, PATIENT));
        assert_eq!(key_verdict(&gateway, "77"), "admitted", "{query}");
    }
}

#[test]
fn a_bad_row_or_a_bad_prefix_fails_nobody_else_and_rows_outlive_a_reload() {
    let database = Postgres::start(&format!(
        "CREATE TABLE keys (prefix int, id text, hash bytea, expires text);
         INSERT INTO keys VALUES
            (12, 'a', 'md5:0', NULL), (12, 'b', sha256('12b'), 'soon'), (12, 'c', NULL, NULL),
            (12, 'd', sha256('12d'), '9999-12-31'), (12, 'e', '{}', NULL)",
        bcrypt::hash("12e", 4).unwrap()
    ));
    let query = "SELECT * FROM keys WHERE prefix = $1";
    let config = keys_in(
        &database.url,
        query,
        "prefix_length = 2\ntimeout = '20s'\ncache = '1h'",
    );
    let (gateway, _backend) = Gateway::start(&config);

    assert_eq!(
        ["12b", "12d", "12e", "xyz"].map(|key| key_verdict(&gateway, key)),
        ["store_unavailable", "admitted", "admitted", "unknown_key"]
    );
    assert_eq!(gateway.metric("lookup_up", &[]), 1.0);
    assert_eq!(times_logged(&gateway, "database has an unreadable key"), 2);

    drop(database);
    assert!(gateway.reload());
    assert_eq!(key_verdict(&gateway, "12d"), "admitted");
}

#[test]
fn a_self_signed_server_is_reached_unless_the_url_demands_more() {
    let site = Site::new();
    sign_self(&site);
    site.write("ca.pem", site.read("server.pem"));
    let database = Postgres::start_with_tls(&site, "");

    let query = format!("{ANY_KEY} FROM pg_stat_ssl WHERE ssl AND pid = pg_backend_pid()");
    let pinned = format!(
        "?sslmode=verify-ca&sslrootcert={}",
        site.path("ca.pem").display()
    );
    for (parameters, expected) in [
        ("", "admitted"),
        ("?sslmode=no-verify", "admitted"),
        (&pinned, "admitted"),
        ("?sslmode=require", "store_unavailable"),
    ] {
        let url = format!("{}{parameters}", database.url);
        let (gateway, _backend) = Gateway::start(&keys_in(&url, &query, PATIENT));
        assert_eq!(key_verdict(&gateway, "key"), expected, "{parameters}");
    }

    let ca = format!("{PATIENT}\nca = {:?}", site.path("ca.pem"));
    for (host, expected) in [
        ("localhost", "admitted"),
        ("127.0.0.1", "store_unavailable"),
    ] {
        let url = database.url.replace("127.0.0.1", host);
        let (gateway, _backend) = Gateway::start(&keys_in(&url, &query, &ca));
        assert_eq!(key_verdict(&gateway, "key"), expected, "{host}");
    }
}

#[test]
fn a_sockets_folder_beside_an_address_does_not_switch_tls_off() {
    let database = Postgres::start("");
    for (mode, expected) in [("disable", "admitted"), ("require", "store_unavailable")] {
        let url = format!(
            "{}?host=/none&hostaddr=127.0.0.1&sslmode={mode}",
            database.url
        );
        let (gateway, _backend) = Gateway::start(&keys_in(&url, ANY_KEY, PATIENT));
        assert_eq!(key_verdict(&gateway, "key"), expected, "{mode}");
    }
}

#[test]
fn a_parameter_that_cannot_be_heeded_is_refused_by_name() {
    for (url, expected) in [
        ("postgres://127.0.0.1:1/app?schema=public", "`schema`"),
        ("host=127.0.0.1 port=1 sslcrl=list.pem", "`sslcrl`"),
        ("host=127.0.0.1 port=one", "`port`"),
        ("host=127.0.0.1 sslmode=verify", "verify-full"),
        ("host=127.0.0.1 sslcert=own.pem", "go together"),
        ("mysql://127.0.0.1:1/app?tls=true", "not a PostgreSQL URL"),
    ] {
        let output = complaint(&keys_in(url, ANY_KEY, ""));
        assert!(output.contains(expected), "{output}");
    }
}

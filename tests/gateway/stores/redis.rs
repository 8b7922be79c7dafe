use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

use super::*;

const ALL_WORK: [u16; 3] = [200; 3];
const READS_WORK: [u16; 3] = [200, 503, 503];
const SCRIPTS_FAIL: [u16; 3] = [200, 200, 503];
const NONE_WORKS: [u16; 3] = [503; 3];

fn gateway_at(url: &str) -> (Gateway, Backend) {
    gateway_on(&format!("url = {url:?}"))
}

/// The statuses are `expected`, and the class is counted, and logged once with no client's text.
#[track_caller]
fn assert_reported(gateway: &Gateway, class: &str, expected: [u16; 3]) {
    for _ in 0..4 {
        assert_eq!(statuses(gateway), expected, "{class}");
    }
    eventually(class, || {
        (error_replies(gateway, class) > 0.0).then_some(())
    });

    gateway.logged(|line| line["reply"] == class);
    let logs = gateway.logs();
    assert_eq!(logs.iter().filter(|line| line["reply"] == class).count(), 1);
    assert!(!gateway.output().contains("u:ann") && !gateway.output().contains("hunter2"));
}

#[test]
fn each_class_of_error_reply_is_reported_and_fails_only_its_own_commands() {
    let (_held, nowhere) = refusing();
    let replica = format!(
        "replicaof 127.0.0.1 {}",
        nowhere.rsplit(':').next().unwrap()
    );
    let stale = format!("{replica}\nreplica-serve-stale-data no");
    let cluster = format!("cluster-enabled yes\ncluster-port {}", free_port());

    for flavour in Flavour::BOTH {
        for (settings, login, class, expected) in [
            (&*replica, "", "READONLY", READS_WORK),
            (&stale, "", "MASTERDOWN", NONE_WORKS),
            ("maxmemory 1", "", "OOM", READS_WORK),
            ("min-replicas-to-write 1", "", "NOREPLICAS", READS_WORK),
            (
                "user default on nopass ~* +@all -time -ping",
                "",
                "NOPERM",
                SCRIPTS_FAIL,
            ),
            (
                "user default on nopass ~portcullis:* +@all",
                "",
                "NOPERM",
                [503, 200, 200],
            ),
            (
                "rename-command GET ''",
                "",
                "UNKNOWN_COMMAND",
                [503, 200, 503],
            ),
            (
                "rename-command TIME ''",
                "",
                "UNKNOWN_COMMAND",
                SCRIPTS_FAIL,
            ),
            ("requirepass other", "", "NOAUTH", NONE_WORKS),
            ("requirepass other", ":hunter2@", "WRONGPASS", NONE_WORKS),
            (&cluster, "", "CLUSTERDOWN", NONE_WORKS),
        ] {
            let server = flavour.start(settings);
            let (gateway, _backend) =
                gateway_at(&server.url().replace("//", &format!("//{login}")));
            assert_reported(&gateway, class, expected);
        }
    }
}

#[test]
fn a_server_that_cannot_save_still_serves_reads() {
    for flavour in Flavour::BOTH {
        let server = flavour.start("save 3600 1");
        // It answers only once it has looked for a file to load.
        server.run("PING");
        std::fs::create_dir(server.folder.path().join("dump.rdb")).unwrap();
        server.run("BGSAVE");
        eventually("the save to fail", || {
            let info: String = server.command(&["INFO", "persistence"]);
            info.contains("rdb_last_bgsave_status:err").then_some(())
        });

        let (gateway, _backend) = gateway_at(&server.url());
        assert_reported(&gateway, "MISCONF", READS_WORK);
    }
}

#[test]
fn a_server_that_is_busy_loading_or_full_is_reported() {
    let slow_load = "key-load-delay 100000\nloading-process-events-interval-bytes 1024";
    for flavour in Flavour::BOTH {
        for (class, commands) in [
            ("BUSY", "EVAL \"while true do end\" 0"),
            ("LOADING", "DEBUG POPULATE 1000 k 2000\r\nDEBUG RELOAD"),
            (
                "MAX_CLIENTS",
                "CONFIG SET maxclients 1\r\nCLIENT KILL TYPE normal",
            ),
        ] {
            let server = flavour.start(&format!(
                "enable-debug-command local\nlua-time-limit 1\nrdbcompression no\n{slow_load}"
            ));
            let mut other = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
            let (gateway, _backend) = gateway_at(&server.url());
            write!(other, "{commands}\r\n").unwrap();

            gateway.logged(|line| line["message"] == "store is down");
            assert_reported(&gateway, class, NONE_WORKS);
        }
    }
}

#[test]
fn a_clusters_node_named_as_a_single_server_is_reported() {
    let bus = [free_port(), free_port()];
    let [empty, full] = bus.map(|bus| {
        Redis::start_on(
            free_port(),
            &format!("cluster-enabled yes\ncluster-port {bus}"),
        )
    });
    full.run("CLUSTER ADDSLOTSRANGE 0 16383");
    empty.run(&format!("CLUSTER MEET 127.0.0.1 {} {}", full.port, bus[1]));
    eventually("the cluster", || {
        let info: String = empty.command(&["CLUSTER", "INFO"]);
        info.contains("state:ok").then_some(())
    });

    let (gateway, _backend) = gateway_at(&empty.url());
    assert_reported(&gateway, "MOVED", NONE_WORKS);
}

#[test]
fn the_manuals_acl_is_enough_and_a_closed_connection_loses_no_request() {
    let manual = std::fs::read_to_string(repo("docs/stores.md")).unwrap();
    let acl = manual.lines().find(|line| line.starts_with("ACL SETUSER"));

    for flavour in Flavour::BOTH {
        let server = flavour.start("");
        server.run(&acl.unwrap().replace("~revoke:*", "~t:* ~u:*"));
        let login = server.url().replace("//", "//gateway:PASSWORD@");
        let (gateway, _backend) = gateway_at(&format!("{login}/1"));

        for round in 0..20 {
            let token = bearer(json!({ "sub": "ann", "jti": round }));
            assert_eq!(gateway.get("/write", &[&token]).status, 200);
            server.run("SCRIPT FLUSH; CLIENT KILL USER gateway");
            assert_eq!(statuses(&gateway), ALL_WORK);
            server.run("CLIENT KILL USER gateway");
            assert_eq!(gateway.get("/write", &[&token]).status, 401);
        }
        assert_eq!(gateway.metric("store_errors_total", &[]), 0.0);
        assert!(!gateway.output().contains("store is down"));
        assert!(!gateway.output().contains("store hides"));
    }
}

/// A port that leads each new connection to the port in `target`, as a hosted store's name does.
pub fn endpoint(target: Arc<AtomicU16>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(("127.0.0.1", target.load(SeqCst))).unwrap();
            for (from, to) in [(&client, &server), (&server, &client)] {
                let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                std::thread::spawn(move || std::io::copy(&mut from, &mut to));
            }
        }
    });
    port
}

#[test]
fn the_first_readonly_leads_to_the_new_master() {
    for flavour in Flavour::BOTH {
        let [old, new] = [flavour.start(""), flavour.start("")];
        let target = Arc::new(AtomicU16::new(old.port));
        let url = format!("redis://127.0.0.1:{}", endpoint(target.clone()));
        let (gateway, _backend) = gateway_at(&url);
        assert_eq!(statuses(&gateway), ALL_WORK);

        target.store(new.port, SeqCst);
        old.run(&format!("REPLICAOF 127.0.0.1 {}", new.port));

        assert_eq!(statuses(&gateway), ALL_WORK);
        assert_eq!(new.command::<u32>(&["DBSIZE"]), 2);
    }
}

#[test]
fn a_sentinels_url_names_the_masters_database_and_a_socket_has_one_too() {
    for flavour in Flavour::BOTH {
        let master = flavour.start("unixsocket store.sock");
        let sentinel = flavour.start(&format!(
            "sentinel monitor main 127.0.0.1 {} 1",
            master.port
        ));
        let socket = master.folder.path().join("store.sock");
        master.run("EVAL redis.call('SELECT',2)redis.call('SET','t:gone',1) 0");

        for store in [
            format!("url = '{}/2'\nsentinel = 'main'", sentinel.url()),
            format!("url = 'unix://{}?db=2'", socket.display()),
            format!("url = '{}?db=2'", master.url()),
        ] {
            let (gateway, _backend) = gateway_on(&store);
            assert_eq!(status_with(&gateway, "/read", "gone"), 401, "{store}");
            assert_eq!(statuses(&gateway), ALL_WORK, "{store}");
        }

        let (gateway, _backend) = gateway_at(&format!("{}/99", master.url()));
        assert_reported(&gateway, "NO_DATABASE", NONE_WORKS);
    }
}

#[test]
fn what_a_url_says_and_cannot_be_heeded_is_a_config_error() {
    for (store, expected) in [
        ("url = 'redis://127.0.0.1:1?database=2'", "`database`"),
        ("url = 'redis://127.0.0.1:1/1?db=2'", "two different values"),
        ("url = 'redis://127.0.0.1:1/-1'", "not a number"),
        (
            "url = 'rediss://127.0.0.1:1#insecure'",
            "name the server's CA",
        ),
        ("url = 'redis://ann@127.0.0.1:1'", "needs a password"),
        (
            "url = 'redis://127.0.0.1:1'\nusername = 'ann'",
            "needs a password",
        ),
        ("url = 'unix:///none.sock'\ncluster = true", "Unix socket"),
        (
            "url = ['redis://127.0.0.1:1/1', 'redis://127.0.0.1:2/2']\nsentinel = 'main'",
            "different databases",
        ),
    ] {
        let output = complaint(&config_for(store));
        assert!(output.contains(expected), "{output}");
    }
}

#[test]
fn a_server_may_demand_a_client_certificate() {
    let (site, port) = (Site::new(), free_port());
    site.certify().issue(&site, "client", |_| {});
    let [ca, cert, key, own_cert, own_key] = [
        "ca.pem",
        "server.pem",
        "server.key",
        "client.pem",
        "client.key",
    ]
    .map(|name| site.path(name));
    let _server = Flavour::Redis.start(&format!(
        "tls-port {port}\ntls-cert-file {cert:?}\ntls-key-file {key:?}\ntls-ca-cert-file {ca:?}"
    ));

    let store = format!("url = 'rediss://127.0.0.1:{port}'\nca = {ca:?}");
    let pair = format!("client_certificate = {{ cert = {own_cert:?}, key = {own_key:?} }}");
    assert_eq!(statuses(&gateway_on(&store).0), NONE_WORKS);

    let (gateway, _backend) = gateway_on(&format!("{store}\n{pair}"));
    assert_eq!(statuses(&gateway), ALL_WORK);
}

#[test]
fn a_self_signed_certificate_is_its_own_ca_under_its_own_name() {
    let (site, stranger, port) = (Site::new(), Site::new(), free_port());
    sign_self(&site);
    sign_self(&stranger);
    let [cert, key] = ["server.pem", "server.key"].map(|name| site.path(name));
    let server = Flavour::Redis.start(&format!(
        "tls-port {port}\ntls-cert-file {cert:?}\ntls-key-file {key:?}\ntls-auth-clients no"
    ));

    for (host, ca, expected) in [
        ("localhost", &cert, ALL_WORK),
        ("127.0.0.1", &cert, NONE_WORKS),
        ("localhost", &stranger.path("server.pem"), NONE_WORKS),
    ] {
        let (gateway, _backend) =
            gateway_on(&format!("url = 'rediss://{host}:{port}/1'\nca = {ca:?}"));
        assert_eq!(statuses(&gateway), expected, "{host} {ca:?}");

        server.run("CLIENT KILL TYPE normal");
        assert_eq!(statuses(&gateway), expected, "{host} {ca:?}");
    }
}

#[test]
fn a_clusters_lost_node_fails_only_its_own_keys() {
    for flavour in Flavour::BOTH {
        let bus = [free_port(), free_port()];
        let [kept, lost] = bus.map(|bus| {
            flavour.start(&format!(
                "cluster-enabled yes\ncluster-port {bus}\ncluster-require-full-coverage no\n\
                 cluster-node-timeout 600000"
            ))
        });
        let slot: u16 = kept.command(&["CLUSTER", "KEYSLOT", "t:lost"]);
        lost.run(&format!("CLUSTER ADDSLOTS {slot}"));
        kept.run(&format!(
            "CLUSTER ADDSLOTSRANGE 0 {} {} 16383; CLUSTER MEET 127.0.0.1 {} {}",
            slot - 1,
            slot + 1,
            lost.port,
            bus[1]
        ));
        for node in [&kept, &lost] {
            eventually("the cluster", || {
                let info: String = node.command(&["CLUSTER", "INFO"]);
                (info.contains("state:ok") && info.contains("slots_ok:16384")).then_some(())
            });
        }
        kept.run("SET t:revoked 1");

        // With one key to a request, so that the lost node's failures come in a row.
        let config = config_for(&format!("url = '{}'\ncluster = true", kept.url()));
        let (gateway, _backend) = Gateway::start(&config.replace(", user = \"u:{sub}\"", ""));
        let read = |jti| status_with(&gateway, "/read", jti);
        eventually("the store", || (read("lost") == 200).then_some(()));

        drop(lost);
        for _ in 0..3 {
            assert_eq!(["lost"; 4].map(read), [503; 4], "{flavour:?}");
            assert_eq!(["good", "revoked"].map(read), [200, 401], "{flavour:?}");
        }
        assert!(error_replies(&gateway, "CLUSTERDOWN") > 0.0);
        assert!(!gateway.output().contains("store is down"));

        drop(kept);
        gateway.logged(|line| line["message"] == "store is down");
    }
}

#[test]
fn an_evicting_policy_is_named_in_a_warning() {
    for flavour in Flavour::BOTH {
        let server = flavour.start("maxmemory 100mb\nmaxmemory-policy volatile-lru");
        let (gateway, _backend) = gateway_at(&server.url());

        let line = gateway.logged(|line| line["message"] == "store may evict keys");
        assert!(line["detail"].as_str().unwrap().contains("volatile-lru"));
    }
}

#[test]
fn a_users_key_holds_a_time_in_any_form_or_revokes_all() {
    let server = Redis::start();
    let (gateway, _backend) = gateway_at(&server.url());
    let token = bearer(json!({ "sub": "ann", "iat": 1_700_000_000, "exp": 4_000_000_000u64 }));

    for (value, status) in [
        ("253402300799", 401),
        ("1700000000.5", 401),
        ("1699999999.5", 200),
        ("1699999999000000", 200),
        ("\"1699999999\"", 200),
        ("\"1700000001\"", 401),
        ("2023-01-01T00:00:00Z", 200),
        ("9999-12-31T23:59:59Z", 401),
        ("0", 200),
        ("-1", 401),
        ("-inf", 401),
        ("NaN", 401),
        ("", 401),
    ] {
        server.command::<()>(&["SET", "u:ann", value]);
        assert_eq!(gateway.get("/read", &[&token]).status, status, "{value}");
    }

    server.run("DEL u:ann; HSET u:ann at 1");
    assert_eq!(gateway.get("/read", &[&token]).status, 401);
    assert_eq!(error_replies(&gateway, "WRONGTYPE"), 1.0);
}

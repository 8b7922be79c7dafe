use super::*;

const NODE: &str = "node-0b0e7c1e-7d0c-4c52-9f0e-3d1b1a2c4e5f";
const NO_DATABASE: &str = "postgres://127.0.0.1:1/none";
const KEY: &str = "cvlan_key_ab12cd34_secret";

struct Plane {
    gateway: Gateway,
    backend: Backend,
    /// The registration keys of `acme` and `other`.
    signers: [Signer; 2],
}

impl Plane {
    fn start(database: &str) -> Self {
        let (site, signers) = (Site::new(), [(); 2].map(|()| Signer::new("EdDSA")));
        let backend = Backend::answering(|request| {
            business(
                request,
                json!({ "error": "net_exists", "message": "It exists", "status": 409 }),
            )
        });
        let (public, nodes) = (Ca::new(&site, "ca"), Ca::new(&site, "tls/nodes-ca"));
        public.issue(&site, "tls/server", |_| {});
        public.issue(&site, "node-stranger", |_| {});
        nodes.issue(&site, NODE, |params| {
            let subject = &mut params.distinguished_name;
            subject.push(rcgen::DnType::OrganizationName, "acme");
        });
        nodes.issue(&site, "node-listed", |_| {});
        nodes.issue(&site, "node-unlisted", |_| {});
        site.write("tenants/acme.pem", signers[0].pem());
        site.write("tenants/other.pem", signers[1].pem());
        let fill = |config: &str| {
            config
                .replace(
                    r#"acme.pem" }"#,
                    r#"acme.pem", other = "tenants/other.pem" }"#,
                )
                .replace("table = {}", r#"table = { node-listed = "other" }"#)
        };
        let environment = [("JWT_SECRET", SECRET), ("DATABASE_URL", database)];
        Self {
            gateway: serve("device-control-plane", &site, &backend, &environment, fill),
            backend,
            signers,
        }
    }

    fn without_database() -> Self {
        Self::start(NO_DATABASE)
    }

    fn send(&self, request: &str, header: &str, body: &str) -> Reply {
        let (method, path) = request.split_once(' ').unwrap();
        let body = if body.is_empty() {
            &[][..]
        } else {
            &["-H", JSON, "-d", body]
        };
        self.gateway
            .https(path, None, &[&["-X", method, "-H", header], body].concat())
    }
}

fn user(changes: Value) -> String {
    let claims = json!({
        "sub": "ann",
        "iss": "cvlan",
        "token_type": "access",
        "tenant_id": "acme",
        "role": "member",
        "scopes": [],
    });
    bearer(with(&claims, changes))
}

#[test]
fn each_device_route_has_its_own_bucket() {
    let plane = Plane::without_database();
    assert_intact(&plane.send("GET /client/discover", "Accept: */*", ""));
    for (request, name, rate, burst) in [
        ("POST /client/register", "register", 10, 50),
        ("POST /client/poll", "poll", 50, 250),
    ] {
        let reply = plane.send(request, "Accept: */*", "");
        assert_eq!(
            reply.header("ratelimit-policy").unwrap(),
            format!(r#""{name}";q={rate};w=1"#)
        );
        assert!(
            reply
                .header("ratelimit")
                .unwrap()
                .contains(&format!(";r={};", burst - 1))
        );
    }

    let reply = plane
        .gateway
        .https("/client/discover", None, &["--interface", "127.0.0.2"]);
    assert_eq!(
        ["ratelimit-policy", "ratelimit"].map(|name| reply.header(name).unwrap()),
        [r#""discover";q=100;w=1"#, r#""discover";r=499;t=1"#]
    );
}

#[test]
fn a_device_registers_once_with_its_tenants_signature() {
    let mut plane = Plane::without_database();
    let [acme, other] = &plane.signers;
    let claims = |year: u16| {
        json!({
            "tenant_id": "acme",
            "expires_at": format!("{year}-01-01T00:00:00+02:00"),
            "exp": null,
        })
    };
    let (good, named) = (acme.bearer(claims(2090)), r#"{"tenant_id":"acme"}"#);
    let in_body = json!({ "token": acme.jwt(claims(2091)) }).to_string();

    for (header, body, status, reason) in [
        (&*other.bearer(claims(2090)), named, 401, "bad_signature"),
        (&acme.bearer(claims(2020)), named, 401, "expired"),
        (&good, r#"{"tenant_id":"other"}"#, 403, "tenant_mismatch"),
        (&good, "{", 400, "malformed_body"),
        (&good, named, 200, "admitted"),
        (&good, named, 401, "replayed"),
        ("Accept: */*", &in_body, 200, "admitted"),
    ] {
        let reply = plane.send("POST /client/register", header, body);
        assert_eq!(
            (reply.status, &*plane.gateway.reason(&reply)),
            (status, reason)
        );
    }

    assert_eq!(plane.backend.header("x-tenant-id").unwrap(), "acme");

    let environment = [("JWT_SECRET", SECRET), ("DATABASE_URL", NO_DATABASE)];
    restart(&mut plane.gateway, &environment);
    for (header, reason) in [(good, "replayed"), (acme.bearer(claims(2092)), "admitted")] {
        let reply = plane.send("POST /client/register", &header, named);
        assert_eq!(plane.gateway.reason(&reply), reason);
    }
}

#[test]
fn a_node_polls_with_a_certificate_of_the_private_ca() {
    let plane = Plane::without_database();
    let poll = |name| {
        plane
            .gateway
            .https("/client/poll", name, &["-X", "POST"])
            .status
    };
    assert_eq!(
        [None, Some("node-stranger"), Some("node-unlisted")].map(poll),
        [401; 3]
    );

    for (node, tenant) in [(NODE, "acme"), ("node-listed", "other")] {
        assert_eq!(poll(Some(node)), 200);
        assert_eq!(
            ["x-principal-id", "x-tenant-id"].map(|name| plane.backend.header(name).unwrap()),
            [node, tenant]
        );
    }

    for (method, path, node) in [
        ("POST", "/client/poll", Some(NODE)),
        ("GET", "/client/discover", None),
        ("POST", "/api/v1/auth/login", None),
    ] {
        assert_no_forged_identity(&plane.backend, &["X-Node-Id"], |forged| {
            let headers = forged.iter().flat_map(|line| ["-H", line]);
            let arguments: Vec<_> = headers.chain(["-X", method]).collect();
            plane.gateway.https(path, node, &arguments)
        });
    }
}

#[test]
fn claims_roles_and_scopes_decide_and_changes_are_audited() {
    let mut plane = Plane::without_database();
    for (request, changes, body, status) in [
        ("GET /api/v1/nets", json!({ "iss": "cvlan2" }), "", 401),
        (
            "GET /api/v1/nets",
            json!({ "token_type": "refresh" }),
            "",
            401,
        ),
        ("GET /api/v1/nets", json!({ "tenant_id": null }), "", 401),
        ("GET /api/v1/nets", json!({ "role": "guest" }), "", 403),
        ("GET /api/v1/nets", json!({ "role": "readonly" }), "", 200),
        (
            "POST /api/v1/nets",
            json!({ "role": "readonly" }),
            "{}",
            403,
        ),
        ("POST /api/v1/nets", json!({}), "{", 400),
        ("POST /api/v1/nets?fail=409", json!({}), "{}", 409),
        ("POST /api/v1/nets", json!({}), "{}", 200),
        (
            "POST /api/v1/nets/1/restart",
            json!({ "role": "tenantadmin" }),
            "",
            200,
        ),
        ("GET /api/v1/tenants/acme", json!({}), "", 200),
        (
            "GET /api/v1/tenants/acme",
            json!({ "scopes": ["tenants"] }),
            "",
            200,
        ),
        (
            "GET /api/v1/tenants/acme",
            json!({ "scopes": ["nets"] }),
            "",
            403,
        ),
        (
            "GET /api/v1/tenants/acme",
            json!({ "scopes": null }),
            "",
            403,
        ),
        (
            "GET /api/v1/tenants/other",
            json!({ "role": "tenantadmin" }),
            "",
            403,
        ),
        (
            "GET /api/v1/tenants/no_such",
            json!({ "role": "superadmin" }),
            "",
            400,
        ),
        (
            "DELETE /api/v1/tenants/other",
            json!({ "role": "superadmin" }),
            "",
            200,
        ),
    ] {
        let reply = plane.send(request, &user(changes.clone()), body);
        assert_eq!(reply.status, status, "{request} {changes}");

        let code = [
            (400, "bad_request"),
            (401, "unauthorized"),
            (403, "forbidden"),
            (409, "net_exists"),
        ];
        if let Some((_, code)) = code.iter().find(|(known, _)| *known == status) {
            assert_eq!(
                json!([
                    reply.json()["error"],
                    reply.json()["status"],
                    reply.json()["message"].is_string()
                ]),
                json!([code, status, true])
            );
        }
    }

    plane.gateway.process.signal("TERM");
    plane.gateway.process.0.wait().unwrap();
    let audit = plane.gateway.site.read("audit.jsonl");
    let records = audit
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap());
    assert_eq!(
        records
            .map(|record| json!([record["path"], record["principal"], record["tenant"]]))
            .collect::<Vec<_>>(),
        [
            "/api/v1/nets",
            "/api/v1/nets/1/restart",
            "/api/v1/tenants/other"
        ]
        .map(|path| json!([path, "ann", "acme"]))
    );
}

#[test]
fn an_api_key_is_found_in_the_database_and_bound_to_its_tenant_and_scopes() {
    let database = Postgres::start(&format!(
        r#"
        CREATE TABLE api_keys (id, key_prefix, key_hash, tenant_id, role, scopes) AS VALUES
            ('ci', 'cvlan_key_ab12cd34', '{}', 'acme', 'member', ARRAY['tenants']),
            ('bot', 'cvlan_key_00000000', '{}', 'acme', 'member', ARRAY['nodes:read'])
        "#,
        argon2_hash(KEY),
        argon2_hash("cvlan_key_00000000_secret")
    ));
    let plane = Plane::start(&database.url);
    let status = |tenant, key| {
        plane
            .send(
                &format!("GET /api/v1/tenants/{tenant}"),
                &format!("X-API-Key: {key}"),
                "",
            )
            .status
    };

    assert_eq!(
        [
            status("acme", "cvlan_key_ab12cd34_guess"),
            status("acme", "cvlan_key_00000000_secret"),
            status("other", KEY),
            status("acme", KEY)
        ],
        [401, 403, 403, 200]
    );
    assert_eq!(
        ["x-tenant-id", "x-principal-scopes"].map(|name| plane.backend.header(name).unwrap()),
        ["acme", "tenants"]
    );

    for (request, status) in [
        ("GET /api/v1/nodes", 200),
        ("GET /api/v1/nodes/7", 200),
        ("DELETE /api/v1/nodes/7", 403),
        ("POST /api/v1/nodes", 403),
        ("DELETE /api/v1/tenants/acme/nodes/7", 403),
        ("GET /api/v1/cvlans", 403),
        ("POST /api/v1/api-keys", 403),
    ] {
        let reply = plane.send(request, "X-API-Key: cvlan_key_00000000_secret", "");
        assert_eq!(reply.status, status, "{request}");
    }
}

use super::*;

struct Service {
    gateway: Gateway,
    backend: Backend,
    users: Signer,
    admins: Signer,
}

/// All that the client library demands of an access token.
fn newer_claims() -> Value {
    json!({
        "sub": "ann", "iat": now(), "iss": "stack", "aud": "p", "role": "authenticated",
        "project_id": "p", "branch_id": "main", "refresh_token_id": "r", "selected_team_id": "t",
        "name": "Ann", "email": "ann@example.com", "email_verified": true, "signed_up_at": 1,
        "is_anonymous": false, "is_restricted": false, "requires_totp_mfa": false,
        "restricted_reason": { "type": "anonymous" },
    })
}

impl Service {
    /// What Stack Auth's own client makes of each of the `calls` of stack_client.mjs.
    fn call_with_client(&self, calls: Value) -> String {
        succeed(
            node_client("stack_client.mjs")
                .arg(format!("http://{}", self.gateway.addresses[0]))
                .arg(calls.to_string()),
        )
    }

    /// The projects are `p`, `q` and `internal`. A key reads as its project and its kind: "p-client".
    fn start() -> Self {
        Self::start_with(str::to_owned)
    }

    fn start_with(fill: impl Fn(&str) -> String) -> Self {
        let (site, users, admins) = (Site::new(), Signer::new("ES256"), Signer::new("ES256"));
        for kind in ["client", "server", "admin"] {
            let entry = |project| {
                format!(
                    r#"
                    {}
                    tenant = "{project}"
                    "#,
                    key_entry(kind, &format!("{project}-{kind}"))
                )
            };
            site.write(
                &format!("{kind}-keys.toml"),
                ["p", "q", "internal"].map(entry).concat(),
            );
        }
        site.write("access-token.pem", users.pem());
        site.write("admin-token.pem", admins.pem());
        let tokens = json!({
            "access_token": users.jwt(newer_claims()),
            "refresh_token": "r",
            "token_type": "bearer",
        });
        let backend =
            Backend::answering(
                move |request| match request.uri().path().rsplit('/').next() {
                    Some("sign-in" | "token" | "me") if request.uri().query().is_none() => {
                        respond(200, &[("content-type", "application/json")], &tokens)
                    }
                    Some("token") => business(request, json!({ "error": "invalid_grant" })),
                    Some("gone") => respond(
                        200,
                        &[
                            ("x-stack-actual-status", "404"),
                            ("x-stack-known-error", "USER_NOT_FOUND"),
                        ],
                        json!({ "code": "USER_NOT_FOUND", "message": "User not found." }),
                    ),
                    _ => business(request, json!({})),
                },
            );
        Self {
            gateway: serve("project-keys", &site, &backend, &[], fill),
            backend,
            users,
            admins,
        }
    }

    /// Each credential is a key, or a token as "login:PROJECT" or "owner:PROJECT", perhaps with ":FLAW".
    fn header(&self, credential: &str) -> String {
        let token = |signer: &Signer, project: &str, flaw: &[&str]| {
            let exp = if flaw == ["expired"] { 1 } else { now() + 600 };
            let token = signer.jwt(json!({
                "sub": "u",
                "projectId": project,
                "exp": exp,
                "emailVerified": flaw != ["unverified"],
            }));
            if flaw == ["cut"] {
                token[..40].into()
            } else {
                token
            }
        };
        match credential.split(':').collect::<Vec<_>>()[..] {
            ["login", project, ref flaw @ ..] => {
                format!("Access-Token: {}", token(&self.users, project, flaw))
            }
            ["owner", project, ref flaw @ ..] => {
                format!("Admin-Access-Token: {}", token(&self.admins, project, flaw))
            }
            [key] if key.ends_with("client") => format!("Publishable-Client-Key: {key}"),
            [key] if key.ends_with("server") => format!("Secret-Server-Key: {key}"),
            _ => format!("Super-Secret-Admin-Key: {credential}"),
        }
    }

    fn send(
        &self,
        request: &str,
        brand: &str,
        project: &str,
        credentials: &str,
        more: &[&str],
    ) -> Reply {
        let own = credentials
            .split_whitespace()
            .map(|credential| self.header(credential));
        let own: Vec<_> = own
            .chain([format!("Project-Id: {project}")])
            .map(|line| format!("X-{brand}-{line}"))
            .collect();
        self.gateway.send(
            request,
            &own.iter()
                .map(String::as_str)
                .chain(more.iter().copied())
                .collect::<Vec<_>>(),
            "",
        )
    }
}

#[test]
fn each_route_takes_its_credentials_and_each_failure_has_its_code() {
    let service = Service::start();
    for (request, project, credentials, code) in [
        ("GET /api-keys", "p", "p-admin", ""),
        ("DELETE /api-keys/1", "p", "owner:p", ""),
        (
            "GET /api-keys",
            "p",
            "p-client p-server",
            "ADMIN_AUTHENTICATION_REQUIRED",
        ),
        (
            "GET /api-keys",
            "p",
            "q-admin",
            "INVALID_SUPER_SECRET_ADMIN_KEY",
        ),
        (
            "GET /api-keys",
            "p",
            "no-admin",
            "INVALID_SUPER_SECRET_ADMIN_KEY",
        ),
        (
            "GET /api-keys",
            "p",
            "owner:p:cut",
            "UNPARSABLE_ADMIN_ACCESS_TOKEN",
        ),
        (
            "GET /api-keys",
            "p",
            "owner:p:expired",
            "ADMIN_ACCESS_TOKEN_EXPIRED",
        ),
        (
            "GET /api-keys",
            "p",
            "owner:q",
            "INVALID_PROJECT_FOR_ADMIN_ACCESS_TOKEN",
        ),
        ("GET /current-project", "p", "p-client", ""),
        ("GET /current-project", "p", "p-admin", ""),
        ("PUT /current-project", "p", "p-client p-admin", ""),
        (
            "PUT /current-project",
            "p",
            "p-client",
            "ADMIN_AUTHENTICATION_REQUIRED",
        ),
        (
            "GET /current-project",
            "p",
            "",
            "CLIENT_OR_ADMIN_AUTHENTICATION_REQUIRED",
        ),
        (
            "GET /current-project",
            "p",
            "q-client",
            "INVALID_PUBLISHABLE_CLIENT_KEY",
        ),
        (
            "GET /current-project",
            "",
            "p-client",
            "INVALID_PUBLISHABLE_CLIENT_KEY",
        ),
        ("GET /current-user", "p", "p-client login:p:unverified", ""),
        ("GET /current-user", "p", "p-server login:p", ""),
        (
            "GET /current-user",
            "p",
            "login:p",
            "CLIENT_OR_SERVER_AUTHENTICATION_REQUIRED",
        ),
        (
            "GET /current-user",
            "p",
            "p-client",
            "SESSION_AUTHENTICATION_REQUIRED",
        ),
        (
            "GET /current-user",
            "p",
            "p-client login:p:cut",
            "UNPARSABLE_ACCESS_TOKEN",
        ),
        (
            "GET /current-user",
            "p",
            "p-client login:p:expired",
            "ACCESS_TOKEN_EXPIRED",
        ),
        (
            "GET /current-user",
            "p",
            "p-client login:q",
            "INVALID_PROJECT_FOR_ACCESS_TOKEN",
        ),
        (
            "GET /projects",
            "internal",
            "internal-client login:internal",
            "",
        ),
        (
            "GET /projects",
            "internal",
            "",
            "CLIENT_AUTHENTICATION_REQUIRED",
        ),
        (
            "GET /projects",
            "internal",
            "internal-client login:internal:unverified",
            "SESSION_USER_EMAIL_NOT_VERIFIED",
        ),
        (
            "GET /projects",
            "p",
            "p-client login:p",
            "EXPECTED_INTERNAL_PROJECT",
        ),
        ("POST /auth/signin", "p", "p-client", ""),
        ("POST /auth/signin", "p", "p-client login:p:expired", ""),
        (
            "POST /auth/signin",
            "p",
            "",
            "CLIENT_AUTHENTICATION_REQUIRED",
        ),
        (
            "POST /auth/signin",
            "p",
            "login:p",
            "CLIENT_AUTHENTICATION_REQUIRED",
        ),
        (
            "POST /auth/signin",
            "p",
            "q-client",
            "INVALID_PUBLISHABLE_CLIENT_KEY",
        ),
        (
            "POST /auth/signin",
            "p",
            "q-client login:p",
            "INVALID_PUBLISHABLE_CLIENT_KEY",
        ),
        (
            "POST /auth/sessions",
            "p",
            "p-client login:p",
            "SERVER_AUTHENTICATION_REQUIRED",
        ),
        ("POST /auth/sessions", "p", "p-server", ""),
        ("GET /auth/authorize/github", "p", "p-client", ""),
        (
            "POST /auth/token",
            "p",
            "",
            "CLIENT_AUTHENTICATION_REQUIRED",
        ),
        ("GET /users", "p", "p-client p-server", ""),
        ("PUT /users/1", "p", "p-server", ""),
        (
            "GET /users",
            "p",
            "p-client",
            "SERVER_AUTHENTICATION_REQUIRED",
        ),
        ("GET /users", "p", "q-server", "INVALID_SECRET_SERVER_KEY"),
        ("GET /users?limit=0", "p", "p-server", "SCHEMA_ERROR"),
        (
            "POST /check-feature-support",
            "p",
            "",
            "CLIENT_OR_SERVER_OR_ADMIN_AUTHENTICATION_REQUIRED",
        ),
    ] {
        for (brand, request) in [
            ("Stack", request.into()),
            ("Hexclave", request.replacen('/', "/api/v1/", 1)),
        ] {
            println!("{request} {project} {credentials}");
            let reply = service.send(&request, brand, project, credentials, &[]);
            assert_eq!(
                reply.header("x-stack-request-id"),
                reply.header("x-request-id")
            );

            if code.is_empty() {
                assert_intact(&reply);
                assert_eq!(service.backend.header("x-tenant-id").unwrap(), project);
                continue;
            }
            let (body, invalid) = (reply.json(), code == "SCHEMA_ERROR");
            assert_eq!(
                json!([body["code"], reply.header("x-stack-known-error")]),
                json!([code, code])
            );
            assert_eq!(reply.status, if invalid { 400 } else { 401 });
            assert!(body["message"].is_string() && body["details"].is_object());
            assert_eq!(body["details"]["message"].is_string(), invalid);
        }
    }
}

#[test]
fn an_overridden_status_is_200_on_the_wire_and_true_everywhere_else() {
    let service = Service::start();
    let (gateway, overriding) = (&service.gateway, "X-Stack-Override-Error-Status: true");

    for (path, credentials, status, known) in [
        ("/users", "", 401, Some("SERVER_AUTHENTICATION_REQUIRED")),
        ("/users/gone", "p-server", 404, Some("USER_NOT_FOUND")),
        ("/users?fail=429", "p-server", 429, None),
        ("/users?fail=502", "p-server", 502, None),
    ] {
        let reply = service.send(
            &format!("DELETE {path}"),
            "Stack",
            "p",
            credentials,
            &[overriding],
        );
        let headers =
            ["x-stack-actual-status", "x-stack-known-error"].map(|name| reply.header(name));
        assert_eq!(
            json!([reply.status, headers]),
            json!([200, [status.to_string(), known]])
        );
        assert_eq!(
            gateway.logged(|line| line["request_id"] == reply.header("x-request-id").unwrap())["status"],
            status
        );
        assert_eq!(
            gateway.metric("requests_total", &[&format!(r#"status="{status}""#)]),
            1.0
        );
    }

    assert_eq!(
        service
            .send("DELETE /users/1", "Stack", "p", "p-server", &[overriding])
            .header("x-stack-actual-status"),
        None
    );
    assert_eq!(
        gateway.logged(|line| line["channel"] == "audit")["path"],
        "/users/1",
        "the first that is audited"
    );
}

#[test]
fn stack_auths_own_client_throws_its_own_classes() {
    let service = Service::start();
    let token = |name: &str, credential: &str| {
        let token = service
            .header(credential)
            .rsplit(' ')
            .next()
            .unwrap()
            .to_owned();
        json!({ format!("X-Stack-{name}"): token })
    };
    let owner =
        |credential| json!({ "extraRequestHeaders": token("Admin-Access-Token", credential) });
    let login = |credential| {
        json!({
            "publishableClientKey": "p-client",
            "extraRequestHeaders": token("Access-Token", credential),
        })
    };

    // The client sends an empty header for each key that it was not given.
    let calls = [
        ("/users", json!({ "secretServerKey": "p-server" }), "ok"),
        (
            "/current-project",
            json!({ "publishableClientKey": "p-client" }),
            "ok",
        ),
        ("/current-user", login("login:p"), "ok"),
        ("/users", json!({}), "ServerAuthenticationRequired"),
        ("/api-keys", json!({}), "AdminAuthenticationRequired"),
        ("/projects", json!({}), "ClientAuthenticationRequired"),
        (
            "/current-project",
            json!({}),
            "ClientOrAdminAuthenticationRequired",
        ),
        (
            "/current-user",
            json!({}),
            "ClientOrServerAuthenticationRequired",
        ),
        (
            "/current-project",
            json!({ "publishableClientKey": "q-client" }),
            "InvalidPublishableClientKey",
        ),
        (
            "/users",
            json!({ "secretServerKey": "q-server" }),
            "InvalidSecretServerKey",
        ),
        (
            "/api-keys",
            json!({ "superSecretAdminKey": "q-admin" }),
            "InvalidSuperSecretAdminKey",
        ),
        (
            "/api-keys",
            owner("owner:p:cut"),
            "UnparsableAdminAccessToken",
        ),
        (
            "/api-keys",
            owner("owner:p:expired"),
            "AdminAccessTokenExpired",
        ),
        (
            "/api-keys",
            owner("owner:q"),
            "InvalidProjectForAdminAccessToken",
        ),
        ("/projects", login("login:p"), "ExpectedInternalProject"),
        (
            "/users?limit=0",
            json!({ "secretServerKey": "p-server" }),
            "SchemaError",
        ),
        (
            "/users/gone",
            json!({ "secretServerKey": "p-server" }),
            "UserNotFound",
        ),
        (
            "/current-user",
            login("login:p:cut"),
            "UnparsableAccessToken",
        ),
        (
            "/current-user",
            login("login:p:expired"),
            "AccessTokenExpired",
        ),
        (
            "/current-user",
            login("login:q"),
            "InvalidProjectForAccessToken",
        ),
    ];
    let arguments = calls
        .each_ref()
        .map(|(path, options, _)| json!([path, with(options, json!({ "projectId": "p" }))]));
    let output = service.call_with_client(json!(arguments));

    assert_eq!(
        output.lines().collect::<Vec<_>>(),
        calls.map(|(.., class)| class)
    );
}

#[test]
fn stack_auths_own_client_signs_in_refreshes_and_signs_out() {
    let service =
        Service::start_with(|config| config.replace("claim:projectId", "claim:project_id"));
    let calls = json!([["sign in", { "projectId": "p", "publishableClientKey": "p-client" }]]);
    assert_eq!(service.call_with_client(calls).trim(), "ok");

    let told = |request: &http::Request<bytes::Bytes>| {
        let [method, tenant] =
            ["x-auth-method", "x-tenant-id"].map(|name| request.headers()[name].to_str().unwrap());
        format!("{} {method} {tenant}", request.uri().path())
    };
    let seen = service.backend.seen();
    assert_eq!(seen.last().unwrap().headers()["x-session-id"], "r");
    assert_eq!(
        Vec::from_iter(seen.iter().map(told)),
        [
            "/api/v1/auth/password/sign-in client p",
            "/api/v1/auth/oauth/token oauth-client p",
            "/api/v1/users/me login p",
            "/api/v1/auth/oauth/authorize/github oauth-client p",
            "/api/v1/auth/sessions/current login p",
        ]
    );
}

#[test]
fn the_sign_in_routes_tell_the_backend_only_what_was_verified() {
    let service = Service::start();
    let (gateway, backend) = (&service.gateway, &service.backend);
    let unverified = [
        "X-Session-Id",
        "X-Stack-Access-Type",
        "X-Stack-Admin-Access-Token",
        "X-Hexclave-Admin-Access-Token",
    ];

    for request in ["POST /auth/signin", "GET /auth/authorize/github"] {
        for login in ["login:p:expired", "login:q"] {
            assert_no_forged_identity(backend, &unverified, |forged| {
                service.send(request, "Stack", "p", &format!("p-client {login}"), forged)
            });
            assert_eq!(backend.header("x-stack-access-token"), None);
            assert_eq!(backend.header("x-auth-method").unwrap(), "client");
        }
    }

    let own = [
        &unverified[..],
        &["X-Stack-Project-Id", "X-Stack-Access-Token"],
    ]
    .concat();
    assert_no_forged_identity(backend, &own, |forged| {
        gateway.get("/api/v1/auth/oauth/callback/github?code=1", forged)
    });

    let wrong_key = json!([401, "INVALID_PUBLISHABLE_CLIENT_KEY", null]);
    for (client, header, expected) in [
        ("p", "A: b", json!([400, null, "invalid_grant"])),
        ("q", "A: b", wrong_key.clone()),
        ("p", "X-Stack-Project-Id: q", wrong_key),
    ] {
        let grant = format!("client_id={client}&client_secret=p-client");
        let reply = gateway.send(
            "POST /api/v1/auth/oauth/token?fail=400",
            &[FORM, header],
            grant,
        );
        let body = reply.json();
        assert_eq!(json!([reply.status, body["code"], body["error"]]), expected);
    }
}

#[test]
fn another_projects_token_does_not_reach_the_backend_beside_a_good_credential() {
    let service = Service::start();
    let tokens = [
        "X-Stack-Admin-Access-Token",
        "X-Hexclave-Access-Token",
        "X-Hexclave-Admin-Access-Token",
    ];

    for (request, credentials) in [
        ("GET /current-project", "p-client login:q"),
        ("GET /current-user", "p-client login:p"),
        ("GET /users", "p-server login:q"),
        ("GET /api-keys", "p-admin login:q"),
    ] {
        assert_no_forged_identity(&service.backend, &tokens, |forged| {
            service.send(request, "Stack", "p", credentials, forged)
        });
        assert_eq!(service.backend.header("x-stack-access-token"), None);
    }
}

#[test]
fn a_page_on_a_projects_site_reads_the_headers_of_an_error() {
    let service = Service::start();
    let (_site, open_site) = other_site();

    let sign_in = |key: &str| {
        let url = format!("http://{}/api/v1/auth/signin", service.gateway.addresses[0]);
        let headers = json!({
            "X-Stack-Project-Id": "p",
            "X-Stack-Publishable-Client-Key": key,
            "X-Stack-Override-Error-Status": "true",
            "Ngrok-Skip-Browser-Warning": "true",
        });
        let read = ["X-Stack-Actual-Status", "X-Stack-Known-Error"];
        json!(["fetch", url, { "method": "POST", "headers": headers }, read])
    };

    assert_in_browser(&[
        open_site,
        (sign_in("p-client"), json!([200, null, null])),
        (
            sign_in("q-client"),
            json!([200, "401", "INVALID_PUBLISHABLE_CLIENT_KEY"]),
        ),
    ]);
}

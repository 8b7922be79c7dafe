use super::*;

const HOST: &str = "Host: app.example.com";
const ORIGIN: &str = "Origin: https://app.example.com";

fn start() -> (Redis, App) {
    start_with(str::to_owned)
}

fn start_with(fill: impl Fn(&str) -> String) -> (Redis, App) {
    let backend = Backend::answering(|request| match request.uri().path() {
        "/internal/users/ann" => respond(200, &[], json!({ "tokenVersion": 3 })),
        "/internal/users/gone" => respond(404, &[], ""),
        "/" => page(200, "Home"),
        "/missing" => page(404, "No such page"),
        // The test names the cookie that the app is to set.
        "/api/auth/refresh" if request.headers().contains_key("x-set") => {
            let cookie = request.headers()["x-set"].to_str().unwrap();
            respond(200, &[("set-cookie", cookie)], "")
        }
        _ => business(
            request,
            json!({
                "success": false,
                "error": { "code": "EMAIL_TAKEN", "message": "It is taken" },
            }),
        ),
    });

    let redis = Redis::start();
    let environment = [("REDIS_URL", &*redis.url())];
    let app = App::start("cookie-webapp", &Site::new(), backend, &environment, fill);
    (redis, app)
}

impl App {
    fn cookie(&self, changes: Value) -> String {
        format!("Cookie: theme=dark; accessToken={}", self.token(changes))
    }

    fn token(&self, changes: Value) -> String {
        let claims = json!({
            "iss": "https://app.example.com",
            "type": "access",
            "sub": "ann",
            "email": "ann@example.com",
            "role": "user",
            "jti": "j",
            "sessionId": "s",
            "iat": 1_700_000_000,
            "tokenVersion": 3,
        });
        self.signer.jwt(with(&claims, changes))
    }

    /// The status, and the code of an error.
    fn outcome(&self, request: &str, headers: &[&str], body: &str) -> String {
        let reply = self
            .gateway
            .send(request, &[headers, &[HOST, JSON]].concat(), body);
        assert!(reply.status == 200 || reply.json()["success"] == false);
        format!(
            "{} {}",
            reply.status,
            reply.json()["error"]["code"].as_str().unwrap_or("ok")
        )
    }
}

#[test]
fn the_checks_run_in_order() {
    let (_redis, app) = start();
    let (cookie, foreign) = (app.cookie(json!({})), "Origin: https://other.test");
    for (headers, body, outcome) in [
        (&[foreign][..], "[]", "403 CORS_ERROR"),
        (&[], "[]", "403 CSRF_ERROR"),
        (&[ORIGIN], "[]", "401 UNAUTHORIZED"),
        (&[ORIGIN, &cookie], "[]", "400 BAD_REQUEST"),
        (&[ORIGIN, &cookie], "{}", "200 ok"),
    ] {
        assert_eq!(app.outcome("PUT /api/profile", headers, body), outcome);
    }

    // A foreign origin spends nothing; a forged request does.
    let outcomes = [foreign, "A: b", "A: b", "A: b", "A: b", foreign]
        .map(|header| app.outcome("POST /api/auth/forgot-password", &[header], ""));
    let (cors, csrf) = ("403 CORS_ERROR", "403 CSRF_ERROR");
    assert_eq!(
        outcomes,
        [cors, csrf, csrf, csrf, "429 RATE_LIMIT_EXCEEDED", cors]
    );
}

#[test]
fn browsers_are_told_what_they_may_do_and_writes_need_this_hosts_origin() {
    let (_redis, app) = start();
    let reply = app.gateway.send(
        "OPTIONS /api/profile",
        &[HOST, ORIGIN, "Access-Control-Request-Method: PUT"],
        "",
    );
    assert_eq!(
        ["origin", "credentials", "methods", "headers"].map(|name| reply
            .header(&format!("access-control-allow-{name}"))
            .unwrap()),
        [
            "https://app.example.com",
            "true",
            "GET, POST, PUT, DELETE",
            "content-type, authorization"
        ]
    );

    let cookie = app.cookie(json!({}));
    for (method, status) in [
        ("GET", 200),
        ("HEAD", 200),
        ("OPTIONS", 200),
        ("POST", 403),
        ("PUT", 403),
        ("DELETE", 403),
    ] {
        assert_eq!(
            app.gateway
                .send(&format!("{method} /api/x"), &[HOST, &cookie], "")
                .status,
            status,
            "{method}"
        );
    }

    let elsewhere = app.gateway.send(
        "POST /api/x",
        &["Host: api.example.com", ORIGIN, &cookie],
        "",
    );
    assert_eq!(elsewhere.json()["error"]["code"], "CSRF_ERROR");
}

#[test]
fn each_account_form_has_its_own_window_told_in_milliseconds() {
    let (_redis, app) = start();
    for (form, count, window) in [
        ("signup", 5, 3600),
        ("signin", 10, 900),
        ("forgot-password", 3, 3600),
        ("resend-verification", 3, 3600),
    ] {
        let send = || {
            app.gateway.send(
                &format!("POST /api/auth/{form}"),
                &[HOST, ORIGIN, JSON],
                r#"{"email":"a@example.com"}"#,
            )
        };
        let start = now();

        for left in (0..count).rev() {
            let reply = send();
            assert_eq!(
                (reply.status, reply.header("x-ratelimit-remaining").unwrap()),
                (200, left.to_string())
            );
        }

        let reply = send();
        let [limit, remaining, reset] = ["limit", "remaining", "reset"].map(|name| {
            reply
                .header(&format!("x-ratelimit-{name}"))
                .unwrap()
                .parse::<u64>()
                .unwrap()
        });
        assert_eq!(
            json!([
                reply.status,
                reply.json()["error"]["code"],
                limit,
                remaining
            ]),
            json!([429, "RATE_LIMIT_EXCEEDED", count, 0])
        );

        for time in [reset, reply.json()["error"]["retryAfter"].as_u64().unwrap()] {
            assert!(
                (start + window..now() + 2 * window).contains(&(time / 1000)),
                "{form}: {time}"
            );
        }
    }
}

#[test]
fn a_login_must_meet_all_eight_conditions() {
    let (redis, app) = start();
    let outcome = |cookie: &str| app.outcome("GET /api/me", &[cookie], "");
    let good = app.cookie(json!({}));
    let forged = format!(
        "{}.{}",
        good.rsplit_once('.').unwrap().0,
        Signer::new("RS256")
            .jwt(json!({}))
            .rsplit('.')
            .next()
            .unwrap()
    );
    let flaws = [
        json!({ "iss": "other" }),
        json!({ "exp": 1 }),
        json!({ "type": "refresh" }),
        json!({ "jti": "" }),
        json!({ "jti": null }),
        json!({ "sub": "gone" }),
        json!({ "tokenVersion": 2 }),
    ];
    let misplaced = good.replace("Cookie: theme=dark; accessToken=", "Authorization: Bearer ");

    for cookie in flaws
        .map(|flaw| app.cookie(flaw))
        .into_iter()
        .chain([forged, misplaced])
    {
        assert_eq!(outcome(&cookie), "401 UNAUTHORIZED");
    }

    let sessionless = app.cookie(json!({ "sessionId": null }));
    for (key, value, cookie, expected) in [
        ("revoke:token:j", "1", &good, "401 UNAUTHORIZED"),
        ("revoke:session:s", "1", &good, "401 UNAUTHORIZED"),
        ("revoke:session:s", "1", &sessionless, "200 ok"),
        (
            "revoke:user:ann",
            "1700000000001",
            &good,
            "401 UNAUTHORIZED",
        ),
        ("revoke:user:ann", "1700000000000", &good, "200 ok"),
    ] {
        redis.command::<()>(&["SET", key, value]);
        assert_eq!(outcome(cookie), expected, "{key} = {value}");
        redis.command::<()>(&["DEL", key]);
    }

    let asked = || {
        app.backend
            .seen()
            .iter()
            .filter(|request| request.uri() == "/internal/users/ann")
            .count()
    };
    eventually("an answer to be kept", || {
        (asked() == [outcome(&good)].map(|_| asked())[0]).then_some(())
    });
}

#[test]
fn the_backend_learns_the_user_and_its_answers_arrive_intact() {
    let (_redis, app) = start();
    let cookie = app.cookie(json!({}));
    let reply = app.gateway.get("/api/me", &[&cookie, "X-User-Role: admin"]);
    assert_intact(&reply);
    assert_eq!(
        ["x-user-id", "x-user-email", "x-user-role"].map(|name| app.backend.header(name).unwrap()),
        ["ann", "ann@example.com", "user"]
    );
    assert_eq!(
        ["x-content-type-options", "x-frame-options"].map(|name| reply.header(name).unwrap()),
        ["nosniff", "DENY"]
    );
    assert_eq!(
        app.outcome("GET /api/me?fail=409", &[&cookie], ""),
        "409 EMAIL_TAKEN"
    );
    assert_eq!(
        app.outcome("GET /internal/users/ann", &[&cookie], ""),
        "404 NOT_FOUND"
    );
}

#[test]
fn what_needs_no_login_names_no_user_and_refusals_have_the_apps_words() {
    let (_redis, app) = start();
    let stale = app.cookie(json!({ "exp": 1 }));
    for request in [
        "GET /",
        "GET /verify-email?token=1",
        "GET /_next/static/chunks/app/%5Bid%5D/page.js",
        "GET /api/health",
        "GET /api/auth/csrf-token",
        "GET /api/auth/verify-email?token=1",
        "POST /api/auth/verify-email",
        "POST /api/auth/verify-otp",
        "POST /api/auth/reset-password",
        "POST /api/auth/refresh",
    ] {
        let own = ["X-User-Id", "X-User-Email", "X-User-Role"];
        assert_no_forged_identity(&app.backend, &own, |forged| {
            let headers = [forged, &[HOST, ORIGIN, &stale]].concat();
            app.gateway.send(request, &headers, "")
        });
    }

    let forwarded = app.backend.seen().len();
    for path in [
        "/internal/users/ann",
        "/Internal/users/ann",
        "/%69nternal/users/ann",
        "//internal/users/ann",
        "/internal;a/users/ann",
        "/internal%2Fusers/ann",
        "/a/../internal/users/ann",
        "/API/me",
        "//api/me",
    ] {
        app.gateway.get(path, &[]);
        assert_eq!(app.backend.seen().len(), forwarded, "{path}");
    }

    let message = |request: &str, origin: &str| {
        app.gateway.send(request, &[HOST, origin], "").json()["error"]["message"].take()
    };
    assert_eq!(
        message("GET /api/me", "Origin: https://other.test"),
        "Origin not allowed"
    );
    assert_eq!(message("GET /api/me", ORIGIN), "Authentication required");
    assert_eq!(
        [(); 4].map(|()| message("POST /api/auth/forgot-password", ORIGIN))[3],
        "Too many requests. Please try again later."
    );
}

#[test]
fn a_browser_loads_pages_and_refreshes_a_login_that_another_site_cannot_use() {
    let port = free_port();
    let origin = format!("http://localhost:{port}");
    let (_redis, app) = start_with(|config| {
        config.replace(":8080", &format!(":{port}")).replace(
            r#"["https://app.example.com"]"#,
            &format!(r#"["{origin}"]"#),
        )
    });
    let (_site, open_site) = other_site();

    let refresh = |changes| {
        let cookie = format!("accessToken={}; Path=/; HttpOnly", app.token(changes));
        json!(["fetch", "/api/auth/refresh", { "method": "POST", "headers": { "X-Set": cookie } }])
    };
    let save = |origin: &str| {
        json!(["fetch", format!("{origin}/api/profile"), {
            "method": "PUT",
            "credentials": "include",
            "headers": { "Content-Type": "application/json" },
            "body": "{}",
        }])
    };
    let forged_logout = json!(["fetch", format!("{origin}/api/auth/logout"), {
        "method": "POST",
        "credentials": "include",
    }]);

    assert_in_browser(&[
        (
            json!(["open", format!("{origin}/missing")]),
            json!([404, "No such page"]),
        ),
        (json!(["open", origin]), json!([200, "Home"])),
        (refresh(json!({ "exp": 1 })), json!([200])),
        (save(""), json!([401])),
        (refresh(json!({})), json!([200])),
        (save(""), json!([200])),
        open_site,
        (save(&origin), json!("blocked")),
        (forged_logout, json!("blocked")),
    ]);

    let refusal = app
        .gateway
        .logged(|line| line["path"] == "/api/auth/logout");
    assert_eq!(refusal["reason"], "cors");
}

//! The pages about other proxies, beside a real nginx where they name it.

use super::*;

#[test]
fn gateways_behind_nginx_know_the_client_and_share_a_limit() {
    let (backend, redis) = (Backend::start(), Redis::start());
    let recipe = Recipe::open("load-balancer")
        .replacing(BACKEND, &backend.url)
        .replacing("10.0.0.0/24", "127.0.0.1")
        .replacing("600/min", "2/day");
    let key = format!("X-API-Key: {}", recipe.make_keys()[0]);

    let [first, second] = [(); 2].map(|()| {
        let mut run = recipe.command(&["run"]);
        recipe.site.launch(run.env("REDIS_URL", redis.url()))
    });
    let recipe = recipe.replacing("10.0.1.5:8080", &first.addresses[0]);
    let nginx = Nginx::start(&recipe.site, "", recipe.blocks("nginx")[0]);

    let url = format!("http://{}/", nginx.address);
    let mut arguments = vec![&url, "--interface", "127.0.0.9", "-H", &key];
    for line in [
        "Host: api.example.com",
        "X-Forwarded-For: 203.0.113.1",
        "X-Forwarded-Host: other.example",
        "X-Forwarded-Prefix: /other",
    ] {
        arguments.extend(["-H", line]);
    }
    assert_eq!(recipe.site.curl(&arguments).status, 200);
    assert_eq!(backend.header("x-forwarded-for").unwrap(), "127.0.0.9");
    assert_eq!(
        backend.header("x-forwarded-host").unwrap(),
        "api.example.com"
    );
    assert_eq!(backend.header("x-forwarded-prefix"), None);

    assert_eq!(second.get("/", &[&key]).status, 200);
    assert_eq!(second.get("/", &[&key]).status, 429);

    second.process.signal("TERM");
    second.await_readyz(503);
    assert_eq!(second.get("/", &[]).status, 401);
}

#[test]
fn the_translation_of_a_server_block_does_what_nginx_does() {
    let [site, api] = ["site", "api"].map(|name| {
        Backend::answering(move |request| {
            let headers = ["host", "x-forwarded-for", "x-forwarded-proto"];
            let headers = headers.map(|name| &request.headers()[name]);
            let status = if request.uri() == "/missing" {
                404
            } else {
                200
            };
            respond(
                status,
                &[("x-seen", &format!("{name} {} {headers:?}", request.uri()))],
                "",
            )
        })
    });
    let recipe = Recipe::open("from-nginx")
        .replacing(BACKEND, &site.url)
        .replacing(SECOND_BACKEND, &api.url);
    recipe
        .site
        .write("staff.htpasswd", htpasswd("-B", "ann", "pw"));

    let tls = "ssl_certificate server.pem; ssl_certificate_key server.key;";
    let server = format!("{tls}\n{}", recipe.blocks("nginx")[0]);
    let (nginx, gateway) = (Nginx::start(&recipe.site, "ssl", &server), recipe.serve());

    for (path, user, status) in [
        ("/page?a=1", "", 200),
        ("/missing", "", 404),
        ("/api/books/7?a=1", "", 200),
        ("/apiary", "", 200),
        ("/admin/users", "", 401),
        ("/admin/users", "ann:wrong", 401),
        ("/admin/users", "ann:pw", 200),
        ("/internal/jobs", "", 403),
        ("/old", "", 301),
    ] {
        let [theirs, ours] = [&nginx.address, &gateway.addresses[0]].map(|address| {
            let url = format!("https://{address}{path}");
            let mut arguments = vec![&url, "--cacert", "ca.pem", "-H", "Host: www.example.com"];
            if !user.is_empty() {
                arguments.extend(["-u", user]);
            }

            let reply = recipe.site.curl(&arguments);
            (
                reply.status,
                reply.header("x-seen"),
                reply.header("location"),
            )
        });

        assert_eq!(ours, theirs, "{path} {user}");
        assert_eq!(ours.0, status, "{path} {user}");
    }
}

#[test]
fn a_consumer_of_kongs_keeps_its_key_and_its_header() {
    const KEY: &str = "apikey: the-key-that-acme-has";
    let backend = Backend::start();
    let recipe = Recipe::open("from-kong").replacing(BACKEND, &backend.url);
    recipe
        .site
        .write("keys.toml", key_entry("guest", "no-group"));
    recipe.make_keys();
    let gateway = recipe.launch();

    let forged = [KEY, "X-Consumer-Username: root", "X-Consumer-ID: 1"];
    assert_eq!(gateway.get("/orders/7", &forged).status, 200);
    assert_eq!(backend.last().uri(), "/7");
    assert_eq!(backend.header("x-consumer-username").unwrap(), "acme");
    assert_eq!(backend.header("x-consumer-id"), None);
    assert_eq!(backend.header("apikey"), None);

    let reply = gateway.get("/orders/7?apikey=the-key-that-acme-has&a=1", &[]);
    assert_eq!(backend.last().uri(), "/7?a=1");
    assert_eq!(
        reply.header("ratelimit-policy").unwrap(),
        "\"orders\";q=60;w=60"
    );

    assert_eq!(gateway.get("/orders/7", &[]).status, 401);
    assert_eq!(gateway.get("/orders/7", &["apikey: no-group"]).status, 403);
    assert_eq!(gateway.get("/orders-old", &[KEY]).status, 404);
}

//! The pages for kinds of service. Their own policy tests cover the rest of what they promise.

use super::*;

/// Stops the gateway, and returns the report of `portcullis usage`.
fn usage(recipe: &Recipe, mut gateway: Gateway) -> String {
    stop(&mut gateway);
    succeed(&mut recipe.command(&["usage", "--csv"]))
}

#[test]
fn an_app_under_a_prefix_keeps_its_redirects_and_cookies() {
    let site = Backend::start();
    let answer = [("location", "/login"), ("set-cookie", "cart=1; Path=/")];
    let shop = Backend::answering(move |_| respond(302, &answer, ""));
    let gateway = Recipe::open("prefix")
        .replacing(BACKEND, &site.url)
        .replacing(SECOND_BACKEND, &shop.url)
        .serve();

    let reply = gateway.get("/shop/cart?step=2", &[]);
    assert_eq!(shop.last().uri(), "/cart?step=2");
    assert_eq!(shop.header("x-forwarded-prefix").unwrap(), "/shop");
    assert_eq!(reply.header("location").unwrap(), "/shop/login");
    assert_eq!(reply.header("set-cookie").unwrap(), "cart=1; Path=/shop");

    gateway.get("/shopping", &[]);
    assert_eq!(site.last().uri(), "/shopping");
}

#[test]
fn a_key_gets_its_plan_and_is_billed() {
    let backend = Backend::start();
    let recipe = Recipe::open("plans").replacing(BACKEND, &backend.url);
    let keys = recipe.make_keys();
    let gateway = recipe.launch();

    for (key, quota) in keys.iter().zip([1000, 1_000_000]) {
        let key = format!("X-API-Key: {key}");
        let reply = gateway.https("/v1/reports", None, &["-H", &key, "-X", "POST"]);

        let policy = reply.header("ratelimit-policy").unwrap();
        assert!(
            policy.contains(&format!("\"monthly\";q={quota};")),
            "{policy}"
        );
    }

    let report = usage(&recipe, gateway);
    let rows = ["acme,1,0,10", "globex,1,0,10"];
    assert!(rows.iter().all(|row| report.contains(row)), "{report}");
}

#[test]
fn a_team_is_charged_its_tokens_and_the_model_gets_its_own_credential() {
    const STREAM: &str = "data: {\"usage\":{\"total_tokens\":30}}\n\ndata: [DONE]\n\n";
    let model = Backend::answering(|request| {
        let asked_for_usage = request.body().windows(5).any(|word| word == b"usage");
        let body = if asked_for_usage {
            STREAM
        } else {
            "data: [DONE]\n\n"
        };
        respond(200, &[("content-type", "text/event-stream")], body)
    });
    let recipe = Recipe::open("llm").replacing(BACKEND, &model.url);
    let key = format!("Authorization: Bearer {}", recipe.make_keys()[0]);
    let gateway = recipe.launch();

    let chat = |body: Value| {
        let arguments = ["-H", &key, "-H", JSON, "-d", &body.to_string()];
        gateway.https("/v1/chat/completions", None, &arguments)
    };
    let reply = chat(json!({ "stream": true, "stream_options": { "include_usage": true } }));
    assert_eq!(reply.text(), STREAM);
    assert_eq!(
        model.header("authorization").unwrap(),
        "Bearer the-servers-own"
    );

    chat(json!({ "stream": true }));
    gateway.https("/v1/models", None, &["-H", &key]);
    let report = usage(&recipe, gateway);
    assert!(report.contains("search,3,0,8031"), "{report}");
}

#[test]
fn an_mcp_client_is_led_to_the_provider_and_then_to_the_server() {
    const RESOURCE: &str = "https://mcp.example.com/mcp";
    const METADATA: &str = "/.well-known/oauth-protected-resource/mcp";
    let (_server, url) = python_server("mcp_peer.py");
    let gateway = Recipe::open("mcp").replacing(BACKEND, &url).serve();

    let challenge = gateway.https("/mcp", None, &[]).header("www-authenticate");
    assert!(challenge.unwrap().contains(METADATA));
    let issuer = &gateway.https(METADATA, None, &[]).json()["authorization_servers"][0];
    assert_eq!(issuer, "https://id.example.com");

    let greet = |audience: &str| {
        let claims = json!({ "iss": issuer, "aud": audience, "sub": "ann", "scope": "mcp:tools" });
        let client = json!({ "name": "test", "version": "1" });
        let params =
            json!({ "protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": client });
        let call = json!({ "jsonrpc": "2.0", "id": 1, "method": "initialize", "params": params });

        let (token, call) = (PROVIDER.bearer(claims), call.to_string());
        let host = "Host: mcp.example.com";
        gateway.https(
            "/mcp",
            None,
            &["-H", &token, "-H", host, "-H", JSON, "-d", &call],
        )
    };
    let answer = greet(RESOURCE).text();
    assert!(answer.contains("serverInfo"), "{answer}");
    assert_eq!(greet("https://other.example/mcp").status, 401);
}

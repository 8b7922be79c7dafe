use super::*;

#[test]
fn the_official_client_signs_in_and_calls_a_tool_of_a_server_with_no_auth() {
    let (site, port) = (Site::new(), free_port());
    let (_server, server) = python_server("mcp_peer.py");
    let (_provider, issuer) = resource_issuer();
    let (app, open_app) = other_site();
    let resource = format!("http://127.0.0.1:{port}/mcp");
    let gateway = serve("mcp-server", &site, &Backend::start(), &[], |config| {
        config
            .replace("127.0.0.1:8080", &format!("127.0.0.1:{port}"))
            .replace("http://127.0.0.1:3000", &server)
            .replace("https://app.example.com", &app.url)
            .replace("https://id.example.com", &issuer)
            .replace("https://mcp.example.com/mcp", &resource)
    });
    gateway.await_readyz(200);

    let seen = first_json_line(&succeed(node_client("mcp_client.mjs").arg(&resource)));
    assert_eq!(seen["sum"], json!({ "result": 3 }));
    assert_eq!(seen["resource"], resource);
    assert_eq!(seen["scope"], "mcp:tools");
    gateway.logged(|line| line["principal"] == "ann" && line["status"] == 200);

    // A page's request reaches the server, which would refuse its origin and its host.
    let greeting = json!({
        "jsonrpc": "2.0", "id": 1, "method": "initialize",
        "params": {
            "protocolVersion": "2025-06-18",
            "capabilities": {},
            "clientInfo": { "name": "page", "version": "1" },
        },
    });
    let from_page = |token: &Value| {
        let headers = [
            &format!("Authorization: Bearer {}", token.as_str().unwrap()),
            "Host: mcp.example.com",
            &format!("Origin: {}", app.url),
            "Accept: application/json, text/event-stream",
            JSON,
        ];
        gateway.send("POST /mcp", &headers, greeting.to_string())
    };
    let reply = from_page(&seen["token"]);
    assert_eq!(reply.status, 200, "{}", reply.text());
    let exposed = reply.header("access-control-expose-headers").unwrap();
    assert!(exposed.contains("mcp-session-id"), "{exposed}");

    // A browser lets a listed page read the challenge that starts a sign-in.
    let call = json!({ "method": "POST", "headers": { "Mcp-Protocol-Version": "2025-06-18" } });
    let challenge = gateway
        .send("POST /mcp", &[], "")
        .header("www-authenticate");
    let challenge = challenge.unwrap().replace(" | ", ", ");
    assert_in_browser(&[
        open_app,
        (
            json!(["fetch", resource, call, ["WWW-Authenticate"]]),
            json!([401, challenge]),
        ),
    ]);

    let grant = "grant_type=client_credentials&scope=mcp:tools&resource=https://other.test/mcp";
    let elsewhere = site.curl(&["-u", "app:test", "-d", grant, &format!("{issuer}/token")]);
    let reply = from_page(&elsewhere.json()["access_token"]);
    assert_eq!(gateway.reason(&reply), "wrong_audience");
}

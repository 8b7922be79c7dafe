//! What docs/protocols.md promises, against real peers.

mod grpc_status;
mod headers;
mod interim;
mod trailers;
mod tunnels;

use serde_json::Value;

use crate::harness::*;

const VERSIONS: [&str; 2] = ["http1", "http2"];

/// A gateway in front of Node's server for `version`. `config` follows the keys of an open route.
fn before_node(version: &str, config: &str) -> (Gateway, Process) {
    let (server, url) = node_server(version);
    let config = format!(
        r#"
        [upstream.api]
        servers = "{url}"
        http2 = {}

        {OPEN}
        {config}
        "#,
        version == "http2"
    );
    (Site::new().start(&url, &config), server)
}

/// What Node's client for `version` got, with what the backend saw under "seen".
fn node_call(gateway: &Gateway, version: &str, request: &Value) -> Value {
    let url = format!("http://{}/", gateway.addresses[0]);
    first_json_line(&succeed(node_peer().args([
        "call",
        version,
        &url,
        &request.to_string(),
    ])))
}

/// A gateway between gRPC's own client and server, and what the client saw of its `scenario`.
fn grpc_calls(scenario: &str, routes: &str) -> (Gateway, Value, Process) {
    let (server, url) = python_server("grpc_peer.py");
    let config = format!(
        r#"
        [upstream.api]
        servers = "{url}"
        http2 = true

        {JWT_AUTH}
        {routes}
        "#
    );
    let gateway = Site::new().start(&url, &config);

    let output = succeed(python_client("grpc_peer.py").args([scenario, &gateway.addresses[0]]));
    (gateway, first_json_line(&output), server)
}

//! Tells one real server from a proxy, which may have several behind it.
//!
//! A proxy such as Envoy sends a script to the server that has its first key, and does not look at
//! the others. A batch would then count a caller on several servers, and so admit too much.

use std::collections::HashMap;

use redis::{ConnectionInfo, Script, Value};

use super::connection::{Call, Connection, evalsha};
use super::error::Failure;
use super::settings::Settings;

/// Asks on a connection of its own, since twemproxy closes one that sends what it does not know.
/// Neither question needs more of an ACL than a limit does.
pub async fn is_one_server(settings: &Settings, server: ConnectionInfo) -> Result<bool, Failure> {
    let connection = Connection::open(settings, server).await?;

    let greeting = connection.send(Call::Command(&redis::cmd("HELLO"))).await?;
    if !names_a_server(greeting) {
        return Ok(false);
    }

    // A proxy may pass a server's greeting on. But it has nowhere to send a script with no key.
    let script = Script::new("return 1");
    let keyless = evalsha(&script, [].into_iter(), [].into_iter());
    Ok(connection.send(Call::Script(&script, &keyless)).await? == Value::Int(1))
}

pub(super) fn names_a_server(greeting: Value) -> bool {
    let fields: HashMap<String, Value> = redis::from_redis_value(greeting).unwrap_or_default();
    matches!(
        fields.get("server"),
        Some(Value::BulkString(name)) if matches!(&name[..], b"redis" | b"valkey")
    )
}

//! `respond`: an answer that the config holds, in place of an upstream's.

use std::path::Path;

use bytes::Bytes;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde_json::Value;

use crate::base::headers::HeaderList;
use crate::config::route::Respond;
use crate::config::{ConfigError, DecodeError, KeyPath, Loader, decode_verbatim};
use crate::request::{Reply, is_per_hop};

const TEXT: &str = "text/plain; charset=utf-8";
const JSON: &str = "application/json";
const BINARY: &str = "application/octet-stream";

/// The whole answer, with its file read.
pub fn compile(loader: &mut Loader, at: &KeyPath, config: &Respond) -> Result<Reply, ConfigError> {
    let status = match StatusCode::from_u16(config.status.unwrap_or(200)) {
        // A 304 answers a condition, and nothing here reads one (RFC 9110 §15.4.5).
        Ok(status) if matches!(status.as_u16(), 200..=303 | 305..=599) => status,
        _ => {
            return Err(loader
                .error(
                    &at.key("status"),
                    "this cannot be the status of a fixed answer",
                )
                .help("write one from 200 to 599, other than 304"));
        }
    };
    let mut reply = Reply::empty(status);
    reply.headers = compile_headers(loader, &at.key("headers"), config)?;

    let Some(body) = &config.body else {
        return Ok(reply);
    };
    let at = at.key("body");
    // RFC 9110 §15.3.5, §15.3.6.
    if matches!(status, StatusCode::NO_CONTENT | StatusCode::RESET_CONTENT) {
        let message = format!("a {} has no body", status.as_u16());
        return Err(loader
            .error(&at, message)
            .help("remove `body`, or answer 200"));
    }

    let has_own_type = reply.headers.contains_key(CONTENT_TYPE);
    let (content_type, bytes) = compile_body(loader, &at, body, has_own_type)?;
    reply.body = bytes;
    if !has_own_type {
        reply.set(CONTENT_TYPE, content_type);
    }
    Ok(reply)
}

fn compile_headers(
    loader: &mut Loader,
    at: &KeyPath,
    config: &Respond,
) -> Result<HeaderList, ConfigError> {
    let mut headers = HeaderList::new();
    for (name, value) in &config.headers {
        if is_per_hop(name.0.as_str()) {
            let message = format!("the gateway sets `{}` itself", name.0);
            return Err(loader.error(at, message).help("remove this header"));
        }

        let value = loader.header_value(at, value)?;
        headers.insert(&name.0, &value);
    }
    Ok(headers)
}

/// The body's type, unless `headers` has another, and its bytes.
fn compile_body(
    loader: &mut Loader,
    at: &KeyPath,
    body: &toml::Value,
    has_own_type: bool,
) -> Result<(&'static str, Bytes), ConfigError> {
    if let Some(file) = file_of(body) {
        let content_type = if has_own_type { BINARY } else { type_of(file) };
        let read = loader.material(at, file, |bytes| fit_to_type(content_type, bytes))?;
        return Ok(read.unwrap_or((content_type, Bytes::new())));
    }

    match body {
        toml::Value::String(text) => Ok((TEXT, text.clone().into())),
        toml::Value::Table(_) | toml::Value::Array(_) => match to_json(body) {
            Some(json) => Ok((JSON, json.to_string().into())),
            None => Err(loader.error(at, "JSON has no `nan` or `inf`")),
        },
        _ => Err(loader
            .error(at, format!("a body cannot be a bare {}", body.type_str()))
            .help("write text in quotes, a table to send as JSON, or { file = \"page.html\" }")),
    }
}

/// A type that promises UTF-8 gets it, with no byte-order mark (RFC 8259 §8.1). Text in a code page
/// is sent with no charset, so that a page's own `<meta>` counts.
fn fit_to_type(
    content_type: &'static str,
    bytes: &[u8],
) -> Result<(&'static str, Bytes), DecodeError> {
    let without_charset = content_type.strip_suffix("; charset=utf-8");
    if without_charset.is_none() && content_type != JSON {
        return Ok((content_type, Bytes::copy_from_slice(bytes)));
    }

    match (decode_verbatim(bytes), without_charset) {
        (Ok(text), _) => Ok((content_type, text.into())),
        (Err(_), Some(bare)) => Ok((bare, Bytes::copy_from_slice(bytes))),
        (Err(error), None) => Err(error),
    }
}

/// A table with any other key beside `file` is JSON.
fn file_of(body: &toml::Value) -> Option<&Path> {
    let table = body.as_table().filter(|table| table.len() == 1)?;
    table.get("file")?.as_str().map(Path::new)
}

fn type_of(file: &Path) -> &'static str {
    let extension = file.extension().unwrap_or_default().to_ascii_lowercase();
    match extension.to_str().unwrap_or_default() {
        "txt" => TEXT,
        "json" => JSON,
        "html" | "htm" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "js" => "text/javascript; charset=utf-8",
        "xml" => "application/xml",
        "yaml" | "yml" => "application/yaml",
        "svg" => "image/svg+xml",
        "png" => "image/png",
        "ico" => "image/x-icon",
        _ => BINARY,
    }
}

/// A date becomes its text, where serde would make a table of it.
fn to_json(value: &toml::Value) -> Option<Value> {
    Some(match value {
        toml::Value::String(text) => text.as_str().into(),
        toml::Value::Integer(number) => (*number).into(),
        toml::Value::Float(number) => serde_json::Number::from_f64(*number)?.into(),
        toml::Value::Boolean(truth) => (*truth).into(),
        toml::Value::Datetime(time) => time.to_string().into(),
        toml::Value::Array(list) => Value::Array(list.iter().map(to_json).collect::<Option<_>>()?),
        toml::Value::Table(table) => {
            let members = table
                .iter()
                .map(|(key, value)| Some((key.clone(), to_json(value)?)));
            Value::Object(members.collect::<Option<_>>()?)
        }
    })
}

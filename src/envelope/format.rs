//! The seven formats of an error's body.

use std::borrow::Cow;

use http::StatusCode;
use serde_json::{Map, Value, json};

use super::Envelope;
use super::standard;
use crate::base::json::push_string;
use crate::config::route::Format;

/// What rendering needs to know besides the error itself.
pub struct Context<'a> {
    pub format: Format,
    pub request_id: &'a str,
    /// For the gateway's own 429s and 503s: seconds to wait, and the same in the route's reset
    /// unit.
    pub retry: Option<(u64, u64)>,
}

impl Envelope<'_> {
    /// The code as `format` spells it.
    pub fn code_in(&self, format: Format) -> Cow<'_, str> {
        match (&self.code, format) {
            (Some(own), _) => Cow::Borrowed(own),
            (None, Format::Flat) => standard(self.status).0.replace('_', "-").into(),
            (None, Format::Success | Format::Stack) => {
                standard(self.status).0.to_ascii_uppercase().into()
            }
            (None, _) => standard(self.status).0,
        }
    }
}

/// The content type and the body.
pub fn render(envelope: &Envelope, context: &Context) -> (&'static str, Vec<u8>) {
    const JSON: &str = "application/json";

    let code = &*envelope.code_in(context.format);
    let message = &*envelope.message;
    let status = envelope.status.as_u16();

    match context.format {
        Format::Standard => (JSON, standard_body(envelope, code, context)),
        Format::Flat => {
            let body = json!({ "error": message, "code": code });
            (JSON, to_bytes(&with_details(body, envelope)))
        }
        Format::Status => {
            let body = json!({ "error": code, "message": message, "status": status });
            (JSON, to_bytes(&with_details(body, envelope)))
        }
        Format::Success => (JSON, to_bytes(&success(envelope, code, context))),
        Format::Stack => (JSON, to_bytes(&stack(envelope, code, context))),
        Format::Problem => {
            let body = problem(envelope, code, context);
            ("application/problem+json", to_bytes(&body))
        }
        Format::Html => {
            let page = page(envelope, code, context.request_id);
            ("text/html; charset=utf-8", page.into_bytes())
        }
    }
}

/// Problem details (RFC 9457 §3). Under `about:blank`, the title is the status's phrase (§4.2.1).
fn problem(envelope: &Envelope, code: &str, context: &Context) -> Value {
    let status = envelope.status;
    json!({
        "type": "about:blank",
        "title": status.canonical_reason().unwrap_or(standard(status).1),
        "status": status.as_u16(),
        "detail": envelope.message,
        "code": code,
        "details": details_with_retry(envelope, context),
        "request_id": context.request_id,
    })
}

fn success(envelope: &Envelope, code: &str, context: &Context) -> Value {
    let mut error = json!({ "code": code, "message": envelope.message });
    let mut details = envelope.details.clone();

    // `retryAfter` is the format's own field, whether the gateway or the backend gave it.
    let mut retry_after = None;
    if let Some(Value::Object(details)) = &mut details {
        retry_after = details.shift_remove("retryAfter");
    }
    if let Some((_, in_reset_unit)) = context.retry {
        retry_after = Some(in_reset_unit.into());
    }

    if let Some(details) = details
        && details != json!({})
    {
        error["details"] = details;
    }
    if let Some(retry_after) = retry_after {
        error["retryAfter"] = retry_after;
    }
    json!({ "success": false, "error": error })
}

/// Stack Auth's clients throw unless `details` is an object, and show its `message` for a failed
/// validation.
fn stack(envelope: &Envelope, code: &str, context: &Context) -> Value {
    let mut details = as_object(Some(details_with_retry(envelope, context)));
    if let Some(fields) = details.get("fields").map(list_fields) {
        details
            .entry("message")
            .or_insert_with(|| fields.join("; ").into());
    }
    json!({ "code": code, "message": envelope.message, "details": details })
}

fn details_with_retry(envelope: &Envelope, context: &Context) -> Value {
    let Some((seconds, _)) = context.retry else {
        return envelope.details.clone().unwrap_or_else(|| json!({}));
    };

    let mut details = as_object(envelope.details.clone());
    details.insert("retry_after_seconds".into(), seconds.into());
    Value::Object(details)
}

/// The formats that have no `details` gain it only when there is something to lose.
fn with_details(mut body: Value, envelope: &Envelope) -> Value {
    if let Some(details) = &envelope.details {
        body["details"] = details.clone();
    }
    body
}

/// Written without a `Value` in between, because floods of refusals take this path.
fn standard_body(envelope: &Envelope, code: &str, context: &Context) -> Vec<u8> {
    let mut body = Vec::with_capacity(192);
    body.extend_from_slice(br#"{"error":{"code":"#);
    push_string(&mut body, code);
    body.extend_from_slice(br#","message":"#);
    push_string(&mut body, &envelope.message);

    body.extend_from_slice(br#","details":"#);
    match (&envelope.details, context.retry) {
        (None, None) => body.extend_from_slice(b"{}"),
        (None, Some((seconds, _))) => {
            body.extend_from_slice(br#"{"retry_after_seconds":"#);
            body.extend_from_slice(itoa::Buffer::new().format(seconds).as_bytes());
            body.push(b'}');
        }
        // Writing to a Vec cannot fail.
        (Some(_), _) => drop(serde_json::to_writer(
            &mut body,
            &details_with_retry(envelope, context),
        )),
    }

    body.extend_from_slice(br#","request_id":"#);
    push_string(&mut body, context.request_id);
    body.extend_from_slice(b"}}");
    body
}

fn to_bytes(body: &Value) -> Vec<u8> {
    serde_json::to_vec(body).unwrap_or_default()
}

pub(super) fn as_object(details: Option<Value>) -> Map<String, Value> {
    match details {
        Some(Value::Object(details)) => details,
        Some(other) => Map::from_iter([("details".into(), other)]),
        None => Map::new(),
    }
}

/// "field: message" for each entry of `details.fields`.
fn list_fields(fields: &Value) -> Vec<String> {
    let mut lines = Vec::new();
    for (field, messages) in fields.as_object().into_iter().flatten() {
        let messages = messages.as_array().into_iter().flatten();
        for message in messages.filter_map(Value::as_str) {
            lines.push(format!("{field}: {message}"));
        }
    }
    lines
}

fn page(envelope: &Envelope, code: &str, request_id: &str) -> String {
    let details = match &envelope.details {
        Some(details) => match details.get("fields").map(list_fields) {
            Some(fields) if !fields.is_empty() => {
                format!("<pre>{}</pre>\n", escape_markup(&fields.join("\n")))
            }
            _ => format!("<pre>{}</pre>\n", escape_markup(&details.to_string())),
        },
        None => String::new(),
    };
    let title = format!(
        "{} {}",
        envelope.status.as_u16(),
        escape_markup(envelope.status.canonical_reason().unwrap_or("Error"))
    );

    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{title}</title>\n<h1>{title}</h1>\n<p>{}</p>\n{details}\
         <p><small>{} &middot; request {request_id}</small></p>\n</html>\n",
        escape_markup(&envelope.message),
        escape_markup(code),
    )
}

pub fn escape_markup(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

/// The `grpc-status` that stands for an HTTP status.
pub fn grpc_status(status: StatusCode) -> u16 {
    match status.as_u16() {
        400 | 415 | 422 => 3,       // INVALID_ARGUMENT
        408 | 504 => 4,             // DEADLINE_EXCEEDED
        403 => 7,                   // PERMISSION_DENIED
        413 | 414 | 429 | 431 => 8, // RESOURCE_EXHAUSTED
        404 | 405 => 12,            // UNIMPLEMENTED
        500 => 13,                  // INTERNAL
        502 | 503 => 14,            // UNAVAILABLE
        401 => 16,                  // UNAUTHENTICATED
        _ => 2,                     // UNKNOWN
    }
}

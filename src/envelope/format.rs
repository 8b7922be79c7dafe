//! The seven formats of an error's body.

use std::borrow::Cow;

use http::StatusCode;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::Envelope;
use super::standard;
use crate::config::route::Format;

pub struct Context<'a> {
    pub format: Format,
    pub request_id: &'a str,
    /// For the gateway's own 429s and 503s: seconds to wait, and the same in the route's reset unit.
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
    let (code, message, status) = (
        envelope.code_in(context.format),
        &*envelope.message,
        envelope.status.as_u16(),
    );
    let with_retry = || match context.retry {
        Some((seconds, _)) => {
            let mut details = as_object(envelope.details.clone());
            details.insert("retry_after_seconds".into(), seconds.into());
            Value::Object(details)
        }
        None => envelope.details.clone().unwrap_or_else(|| json!({})),
    };
    // The formats that have no `details` gain it only when there is something to lose.
    let with_details = |mut body: Value| {
        if let Some(details) = &envelope.details {
            body["details"] = details.clone();
        }
        body
    };
    let body = match context.format {
        Format::Standard => {
            let error = Standard {
                code: &code,
                message,
                details: with_retry(),
                request_id: context.request_id,
            };
            return ("application/json", to_bytes(&Wrapped { error }));
        }
        Format::Html => {
            return (
                "text/html; charset=utf-8",
                page(envelope, &code, context.request_id).into_bytes(),
            );
        }
        Format::Problem => {
            let title = envelope
                .status
                .canonical_reason()
                .unwrap_or(standard(envelope.status).1);
            let body = json!({
                "type": "about:blank", "title": title, "status": status, "detail": message,
                "code": code, "details": with_retry(), "request_id": context.request_id,
            });
            return ("application/problem+json", to_bytes(&body));
        }
        Format::Flat => with_details(json!({ "error": message, "code": code })),
        Format::Status => {
            with_details(json!({ "error": code, "message": message, "status": status }))
        }
        Format::Success => {
            let mut error = with_details(json!({ "code": code, "message": message }));
            // The format's own field, whether the gateway or the backend gave it.
            let lifted = error
                .get_mut("details")
                .and_then(Value::as_object_mut)
                .and_then(|details| details.shift_remove("retryAfter"));
            if let Some(retry) = context.retry.map(|(_, retry)| retry.into()).or(lifted) {
                error["retryAfter"] = retry;
            }
            if let Some(error) = error
                .as_object_mut()
                .filter(|error| error.get("details") == Some(&json!({})))
            {
                error.shift_remove("details");
            }
            json!({ "success": false, "error": error })
        }
        Format::Stack => {
            // Stack Auth's clients throw unless `details` is an object, and show its `message` for
            // a failed validation.
            let mut details = as_object(Some(with_retry()));
            if let Some(fields) = details.get("fields").map(list_fields) {
                details
                    .entry("message")
                    .or_insert_with(|| fields.join("; ").into());
            }
            json!({ "code": code, "message": message, "details": details })
        }
    };
    ("application/json", to_bytes(&body))
}

/// Written without a `Value` in between, because floods of refusals take this path.
#[derive(Serialize)]
struct Wrapped<'a> {
    error: Standard<'a>,
}

#[derive(Serialize)]
struct Standard<'a> {
    code: &'a str,
    message: &'a str,
    details: Value,
    request_id: &'a str,
}

fn to_bytes(body: &impl Serialize) -> Vec<u8> {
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
    let entries = fields.as_object().into_iter().flatten();
    entries
        .flat_map(|(field, messages)| {
            let messages = messages
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(Value::as_str);
            messages.map(move |message| format!("{field}: {message}"))
        })
        .collect()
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
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{title}</title>\n<h1>{title}</h1>\n<p>{}</p>\n{details}<p><small>{} &middot; request {request_id}</small></p>\n</html>\n",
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
        400 | 415 | 422 => 3,
        408 | 504 => 4,
        403 => 7,
        413 | 414 | 429 | 431 => 8,
        404 | 405 => 12,
        500 => 13,
        502 | 503 => 14,
        401 => 16,
        _ => 2,
    }
}

//! Reads a backend's error, whatever framework wrote it.
//!
//! From a 4xx nothing in a JSON body is lost: what is not the code or the message ends up in
//! `details`. From a 5xx only a code is kept, so that no stack trace or internal path leaves.

use std::borrow::Cow;

use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde_json::{Map, Value, json};

use super::Envelope;
use super::decompress::decompress;
use super::format::as_object;
use super::overrides::is_code;
use super::standard;
use crate::base::headers::HeaderList;

/// As received, and again once decompressed. A longer error is replaced unread.
pub const MAX_ERROR_BODY: usize = 1 << 20;
const MAX_TEXT_MESSAGE: usize = 1024;

type Object = Map<String, Value>;

/// The parts of an envelope that a backend's body had.
#[derive(Default)]
struct Lifted {
    code: Option<String>,
    message: Option<String>,
    details: Option<Value>,
}

/// A backend's error as an envelope. `body` is `None` if it was too long or cut short.
pub fn lift(status: StatusCode, headers: &HeaderList, body: Option<&[u8]>) -> Envelope<'static> {
    let body = body
        .and_then(|body| decompress(headers, body))
        .unwrap_or_default();
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body);

    let mut lifted = match serde_json::from_slice(body) {
        Ok(Value::Object(object)) => from_object(object),
        Ok(Value::String(message)) => Lifted {
            message: Some(message),
            ..Lifted::default()
        },
        Ok(Value::Null) => Lifted::default(),
        Ok(other) => Lifted {
            details: Some(json!({ "errors": other })),
            ..Lifted::default()
        },
        Err(_) => Lifted {
            message: from_text(headers, body),
            ..Lifted::default()
        },
    };

    if status.is_server_error() {
        lifted = Lifted {
            code: lifted.code.filter(|code| is_identifier(code)),
            ..Lifted::default()
        };
    }

    let message = match lifted.message {
        Some(message) if !message.is_empty() => message.into(),
        _ => standard(status).1.into(),
    };
    Envelope {
        status,
        code: lifted.code.map(Cow::Owned),
        message,
        details: lifted.details,
    }
}

/// Whether a response header would be false of a new body.
pub fn describes_body(name: &str) -> bool {
    matches!(
        name,
        "content-length"
            | "content-type"
            | "content-encoding"
            | "content-language"
            | "content-location"
            | "content-disposition"
            | "content-md5"
            | "content-digest"
            | "repr-digest"
            | "digest"
            | "etag"
            | "last-modified"
    )
}

fn from_object(mut body: Object) -> Lifted {
    // standard and success: the error is nested, and what stands beside it is kept too.
    if let Some(Value::Object(inner)) = body.get_mut("error")
        && (inner.contains_key("code") || inner.contains_key("message"))
    {
        let inner = std::mem::take(inner);
        body.retain(|key, _| !matches!(key.as_str(), "error" | "success"));
        body.extend(inner);
    }

    let mut code = take_if(&mut body, "code", is_code);
    let mut message = take_first(&mut body, &["message", "detail", "error_description"]);

    // `error` is the code in the status format and in OAuth, and the message in flat and in Rails.
    if code.is_none() && message.is_some() {
        code = take_if(&mut body, "error", |text| {
            is_identifier(text) && !is_status_phrase(text)
        });
    }
    if message.is_none() {
        message = take_first(&mut body, &["error", "title"]);
    }

    let mut details = body
        .shift_remove("details")
        .filter(|details| !details.is_null());
    if code.is_some() || message.is_some() {
        body.retain(|key, value| is_worth_keeping(key, value));
    }

    if let Some(fields) = ["detail", "errors"]
        .iter()
        .find_map(|key| field_messages(body.get(*key)?))
    {
        body.entry("fields").or_insert(fields.into());
    }
    if !body.is_empty() {
        body.extend(as_object(details));
        details = Some(body.into());
    }
    Lifted {
        code,
        message,
        details: details.filter(|details| *details != json!({})),
    }
}

/// Not what the envelope says again in its own way, nor debugging output.
fn is_worth_keeping(key: &str, value: &Value) -> bool {
    match key {
        "status" | "statusCode" => !value.is_number(),
        "error" | "title" => !value.as_str().is_some_and(is_status_phrase),
        // The default, which says no more than the status (RFC 9457 §4.2.1).
        "type" => value != "about:blank",
        "success" | "request_id" | "trace" | "traces" | "stack" | "exception" => false,
        _ => true,
    }
}

/// Removes the first of `keys` that holds a string.
fn take_first(body: &mut Object, keys: &[&str]) -> Option<String> {
    keys.iter().find_map(|key| take_if(body, key, |_| true))
}

/// Removes `key` if it holds a string that `fits`.
fn take_if(body: &mut Object, key: &str, fits: impl Fn(&str) -> bool) -> Option<String> {
    let text = body
        .get(key)?
        .as_str()
        .filter(|text| fits(text))?
        .to_owned();
    body.shift_remove(key);
    Some(text)
}

fn is_identifier(text: &str) -> bool {
    is_code(text)
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
}

fn is_status_phrase(text: &str) -> bool {
    (400..600)
        .filter_map(|code| StatusCode::from_u16(code).ok()?.canonical_reason())
        .any(|phrase| phrase == text)
}

/// Field to messages, from FastAPI's `detail`, or the `errors` of Spring, express-validator or
/// Rails.
fn field_messages(errors: &Value) -> Option<Object> {
    let entries = match errors {
        Value::Object(fields) if fields.values().all(Value::is_array) => {
            return Some(fields.clone());
        }
        other => other.as_array()?,
    };

    let mut fields = Object::new();
    for entry in entries {
        let message = ["msg", "defaultMessage", "message"]
            .iter()
            .find_map(|key| entry.get(key))?;
        let messages = fields
            .entry(field_name(entry)?)
            .or_insert_with(|| json!([]));
        messages.as_array_mut()?.push(message.clone());
    }
    if fields.is_empty() {
        None
    } else {
        Some(fields)
    }
}

/// The field that one validation error is about, with dots between its steps.
fn field_name(entry: &Value) -> Option<String> {
    let name = ["loc", "field", "path", "param"]
        .iter()
        .find_map(|key| entry.get(key))?;
    let Value::Array(steps) = name else {
        return name.as_str().map(Into::into);
    };

    // FastAPI's first step is the part of the request, such as "body".
    let steps = match steps.as_slice() {
        [_, rest @ ..] if !rest.is_empty() && entry.get("loc").is_some() => rest,
        all => all,
    };
    let steps = steps.iter().map(|step| match step {
        Value::String(name) => name.clone(),
        index => index.to_string(),
    });
    Some(crate::config::join(steps, "."))
}

/// A short plain message, or the first line of Express's default page.
fn from_text(headers: &HeaderList, body: &[u8]) -> Option<String> {
    let text = std::str::from_utf8(body).ok()?.trim();
    let content_type = match headers.get(CONTENT_TYPE) {
        Some(value) => value.as_ascii()?,
        None => "text/plain",
    };

    let message = if let Some((_, page)) = text.split_once("<title>Error</title>")
        && let Some((_, rest)) = page.split_once("<pre>")
    {
        unescape_markup(rest.split('<').next()?)
    } else if content_type.starts_with("text/") && !text.starts_with('<') {
        text.lines().next()?.into()
    } else {
        return None;
    };

    if message.len() > MAX_TEXT_MESSAGE {
        return None;
    }
    Some(message)
}

fn unescape_markup(text: &str) -> String {
    text.replace("&lt;", "<")
        .replace("&gt;", ">")
        .replace("&quot;", "\"")
        .replace("&#39;", "'")
        .replace("&nbsp;", " ")
        .replace("&amp;", "&")
}

#[cfg(test)]
mod tests {
    use http::header::CONTENT_ENCODING;
    use proptest::prelude::*;

    use super::super::{Context, render};
    use super::*;
    use crate::config::route::Format;

    fn lifted(status: u16, body: &[u8]) -> Envelope<'static> {
        lift(
            StatusCode::from_u16(status).unwrap(),
            &HeaderList::new(),
            Some(body),
        )
    }

    #[test]
    fn every_format_reads_back_whole() {
        let sent = Envelope {
            status: StatusCode::CONFLICT,
            code: Some("name-taken".into()),
            message: "It is taken".into(),
            details: Some(json!({ "name": "a" })),
        };
        for format in Format::JSON {
            let (_, body) = render(
                &sent,
                &Context {
                    format,
                    request_id: "r",
                    retry: None,
                },
            );
            assert_eq!(lifted(409, &body), sent, "{format:?}");
        }
    }

    #[test]
    fn frameworks_are_understood() {
        for (body, code, message, details) in [
            (
                json!({
                    "status": 404, "error": "Not Found", "message": "No pet",
                    "path": "/p", "trace": "at X.java",
                }),
                None,
                "No pet",
                json!({ "path": "/p" }),
            ),
            (
                json!({ "status": 404, "error": "Not Found" }),
                None,
                "Not Found",
                Value::Null,
            ),
            (
                json!({ "error": "Forbidden", "message": "Not yours", "statusCode": 403 }),
                None,
                "Not yours",
                Value::Null,
            ),
            (
                json!({ "error": "invalid_grant", "error_description": "Used" }),
                Some("invalid_grant"),
                "Used",
                Value::Null,
            ),
            (
                json!({ "errors": { "name": ["is blank"] } }),
                None,
                "Bad request",
                json!({ "errors": { "name": ["is blank"] }, "fields": { "name": ["is blank"] } }),
            ),
            (
                json!({ "code": 17, "status": 3, "left": 0 }),
                None,
                "Bad request",
                json!({ "code": 17, "status": 3, "left": 0 }),
            ),
        ] {
            let got = lifted(400, body.to_string().as_bytes());
            assert_eq!(
                (
                    got.code.as_deref(),
                    &*got.message,
                    got.details.unwrap_or_default()
                ),
                (code, message, details),
                "{body}"
            );
        }
    }

    fn any_error() -> impl Strategy<Value = Vec<u8>> {
        let key =
            "error|errors|code|message|detail|details|fields|loc|msg|title|status|retryAfter|x";
        let leaf = prop_oneof![
            Just(Value::Null),
            any::<i32>().prop_map(Value::from),
            "(/srv/app |.{0,8})".prop_map(Value::from)
        ];
        let value = leaf.prop_recursive(4, 32, 5, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                prop::collection::vec((key, inner), 0..5).prop_map(Value::from_iter),
            ]
        });
        let json = value.prop_map(|value| value.to_string().into_bytes());
        prop_oneof![4 => json, 1 => any::<Vec<u8>>()]
    }

    proptest! {
        #![proptest_config(crate::seeded(1500))]

        #[test]
        fn every_backend_error_becomes_one_valid_envelope(
            status in 400..600u16,
            body in any_error(),
            coding in "(gzip|br|zstd|deflate|||||)",
        ) {
            let mut headers = HeaderList::new();
            if !coding.is_empty() {
                headers.insert(&CONTENT_ENCODING, &coding.parse().unwrap());
            }
            let envelope = lift(StatusCode::from_u16(status).unwrap(), &headers, Some(&body));
            for format in Format::JSON {
                let context = Context { format, request_id: "r", retry: None };
                let (_, text) = render(&envelope, &context);
                let again = lifted(400, &text);
                prop_assert!(serde_json::from_slice::<Object>(&text).is_ok());
                prop_assert_eq!(&again.message, &envelope.message);
                prop_assert!(status < 500 || !String::from_utf8_lossy(&text).contains("/srv/app"));
            }

            let html = Context { format: Format::Html, request_id: "r", retry: None };
            let (_, page) = render(&envelope, &html);
            let tags = page.iter().filter(|byte| **byte == b'<').count();
            prop_assert_eq!(tags, if envelope.details.is_some() { 17 } else { 15 });
        }
    }
}

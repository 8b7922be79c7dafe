//! Reads a backend's error, whatever framework wrote it.
//!
//! From a 4xx nothing in a JSON body is lost: what is not the code or the message ends up in
//! `details`. From a 5xx only a code is kept, so that no stack trace or internal path leaves.

use std::borrow::Cow;
use std::io::Read;

use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, StatusCode};
use serde_json::{Map, Value, json};

use super::Envelope;
use super::format::as_object;
use super::overrides::is_code;
use super::standard;

/// As received, and again once decompressed. A longer error is replaced unread.
pub const MAX_ERROR_BODY: usize = 1 << 20;
const MAX_TEXT_MESSAGE: usize = 1024;

type Object = Map<String, Value>;

#[derive(Default)]
struct Lifted {
    code: Option<String>,
    message: Option<String>,
    details: Option<Value>,
}

/// `body` is `None` if it was too long or cut short.
pub fn lift(status: StatusCode, headers: &HeaderMap, body: Option<&[u8]>) -> Envelope<'static> {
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
    Envelope {
        status,
        code: lifted.code.map(Cow::Owned),
        message: lifted
            .message
            .filter(|message| !message.is_empty())
            .map_or(standard(status).1.into(), Cow::Owned),
        details: lifted.details,
    }
}

/// Whether a response header would be false of a new body.
pub fn describes_body(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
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

fn decompress<'a>(headers: &HeaderMap, body: &'a [u8]) -> Option<Cow<'a, [u8]>> {
    let Some(coding) = headers.get(CONTENT_ENCODING) else {
        return Some(body.into());
    };
    let decoder: Box<dyn Read> = match coding.as_bytes().to_ascii_lowercase().as_slice() {
        b"identity" => return Some(body.into()),
        b"gzip" | b"x-gzip" => Box::new(flate2::read::MultiGzDecoder::new(body)),
        b"deflate" if body.first().is_some_and(|first| first & 0x0f == 8) => {
            Box::new(flate2::read::ZlibDecoder::new(body))
        }
        b"deflate" => Box::new(flate2::read::DeflateDecoder::new(body)),
        // 0x11 opens Brotli's large-window variant, which HTTP does not allow and which may ask for a gigabyte.
        b"br" if body.first() != Some(&0x11) => Box::new(brotli::Decompressor::new(body, 4096)),
        b"zstd" => {
            let mut decoder = zstd::Decoder::with_buffer(body).ok()?;
            decoder.window_log_max(23).ok()?;
            Box::new(decoder)
        }
        _ => return None,
    };
    let mut plain = Vec::new();
    decoder
        .take(MAX_ERROR_BODY as u64 + 1)
        .read_to_end(&mut plain)
        .ok()?;
    (plain.len() <= MAX_ERROR_BODY).then_some(plain.into())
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
    let mut message = ["message", "detail", "error_description"]
        .iter()
        .find_map(|key| take_if(&mut body, key, |_| true));
    // `error` is the code in the status format and in OAuth, and the message in flat and in Rails.
    if code.is_none() && message.is_some() {
        code = take_if(&mut body, "error", |text| {
            is_identifier(text) && !is_status_phrase(text)
        });
    }
    message = message.or_else(|| {
        ["error", "title"]
            .iter()
            .find_map(|key| take_if(&mut body, key, |_| true))
    });

    let mut details = body
        .shift_remove("details")
        .filter(|details| !details.is_null());
    if code.is_some() || message.is_some() {
        // What the envelope says again in its own way, and debugging output.
        body.retain(|key, value| match key.as_str() {
            "status" | "statusCode" => !value.is_number(),
            "error" | "title" => !value.as_str().is_some_and(is_status_phrase),
            "type" => value != "about:blank",
            "success" | "request_id" | "trace" | "traces" | "stack" | "exception" => false,
            _ => true,
        });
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

/// Field to messages, from FastAPI's `detail`, or the `errors` of Spring, express-validator or Rails.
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
        let field = match ["loc", "field", "path", "param"]
            .iter()
            .find_map(|key| entry.get(key))?
        {
            Value::Array(steps) => {
                let place = steps.len() > 1 && entry.get("loc").is_some();
                let steps = steps
                    .iter()
                    .skip(usize::from(place))
                    .map(|step| step.as_str().map_or_else(|| step.to_string(), Into::into));
                crate::config::join(steps, ".")
            }
            name => name.as_str()?.into(),
        };
        fields
            .entry(field)
            .or_insert_with(|| json!([]))
            .as_array_mut()?
            .push(message.clone());
    }
    (!fields.is_empty()).then_some(fields)
}

/// A short plain message, or the first line of Express's default page.
fn from_text(headers: &HeaderMap, body: &[u8]) -> Option<String> {
    let text = std::str::from_utf8(body).ok()?.trim();
    let content_type = headers
        .get(CONTENT_TYPE)
        .map_or(Some("text/plain"), |value| value.to_str().ok())?;
    let message = match text
        .split_once("<title>Error</title>")
        .and_then(|(_, page)| page.split_once("<pre>"))
    {
        Some((_, rest)) => {
            let entities = [
                ("&lt;", "<"),
                ("&gt;", ">"),
                ("&quot;", "\""),
                ("&#39;", "'"),
                ("&nbsp;", " "),
                ("&amp;", "&"),
            ];
            entities.iter().fold(
                rest.split('<').next()?.to_owned(),
                |text, (entity, plain)| text.replace(entity, plain),
            )
        }
        None if content_type.starts_with("text/") && !text.starts_with('<') => {
            text.lines().next()?.into()
        }
        None => return None,
    };
    (message.len() <= MAX_TEXT_MESSAGE).then_some(message)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::{Context, render};
    use super::*;
    use crate::config::route::Format;

    const JSON_FORMATS: [Format; 6] = [
        Format::Standard,
        Format::Problem,
        Format::Flat,
        Format::Status,
        Format::Success,
        Format::Stack,
    ];

    fn lifted(status: u16, body: &[u8]) -> Envelope<'static> {
        lift(
            StatusCode::from_u16(status).unwrap(),
            &HeaderMap::new(),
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
        for format in JSON_FORMATS {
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
                json!({ "status": 404, "error": "Not Found", "message": "No pet", "path": "/p", "trace": "at X.java" }),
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
        prop_oneof![4 => value.prop_map(|value| value.to_string().into_bytes()), 1 => any::<Vec<u8>>()]
    }

    proptest! {
        #![proptest_config(crate::seeded(1500))]

        #[test]
        fn every_backend_error_becomes_one_valid_envelope(status in 400..600u16, body in any_error(), coding in "(gzip|br|zstd|deflate|||||)") {
            let headers = HeaderMap::from_iter((!coding.is_empty()).then(|| (CONTENT_ENCODING, coding.parse().unwrap())));
            let envelope = lift(StatusCode::from_u16(status).unwrap(), &headers, Some(&body));
            for format in JSON_FORMATS {
                let (_, text) = render(&envelope, &Context { format, request_id: "r", retry: None });
                let again = lifted(400, &text);
                prop_assert!(serde_json::from_slice::<Object>(&text).is_ok());
                prop_assert_eq!(&again.message, &envelope.message);
                prop_assert!(status < 500 || !String::from_utf8_lossy(&text).contains("/srv/app"));
            }
            let (_, page) = render(&envelope, &Context { format: Format::Html, request_id: "r", retry: None });
            let tags = page.iter().filter(|byte| **byte == b'<').count();
            prop_assert_eq!(tags, if envelope.details.is_some() { 17 } else { 15 });
        }
    }
}

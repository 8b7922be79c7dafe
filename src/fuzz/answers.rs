//! What an introspection endpoint or a forward auth service answers.

use std::time::Duration;

use http::header::SET_COOKIE;
use http::{HeaderName, HeaderValue, StatusCode};
use serde_json::Value;

use crate::auth::methods::forward::answer::{Ruling, claims_of};
use crate::auth::methods::introspection::answer::{other_kind, read};
use crate::outbound::Answer;
use crate::request::is_per_hop;

/// An HTTP/1 response, whose body is all that follows its head.
pub fn answer(bytes: &[u8]) -> Option<()> {
    let mut fields = [httparse::EMPTY_HEADER; 100];
    let mut head = httparse::Response::new(&mut fields);
    let httparse::Status::Complete(length) = head.parse(bytes).ok()? else {
        return None;
    };
    let (status, body) = (StatusCode::from_u16(head.code?).ok()?, &bytes[length..]);

    if let Ok(Some(active)) = read(status, body, Duration::ZERO) {
        let plain: Value = serde_json::from_slice(body).unwrap();
        assert!(status == StatusCode::OK && plain["active"] == true);
        assert_ne!(other_kind(&active.claims), Some("Bearer"));
    }

    let mut answer = Answer::new(Some(body.to_vec()));
    *answer.status_mut() = status;
    for field in head.headers.iter() {
        let name: HeaderName = field.name.parse().ok()?;
        let value = HeaderValue::from_bytes(field.value).ok()?;
        answer.headers_mut().append(name, value);
    }

    match Ruling::read(answer).ok()? {
        Ruling::Admit(headers) => {
            assert!(status.is_success());
            assert!(claims_of(&headers).get(SET_COOKIE.as_str()).is_none());
        }
        Ruling::Deny(reply) => {
            assert!(status.is_redirection() || status.is_client_error());
            assert!(!reply.headers.names().any(is_per_hop));
        }
    }
    Some(())
}

//! Text with claims in braces: "revoke:user:{sub}".

use std::borrow::Cow;

use serde_json::Value;

use crate::config::ClaimPath;
use crate::envelope::{Reason, Refusal};
use crate::request::Extracted;

pub struct Template {
    start: String,
    /// Each claim, and the text after it.
    parts: Vec<(ClaimPath, String)>,
}

impl Template {
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut pieces = text.split('{');
        let start = pieces.next().unwrap_or_default().into();
        let part = |piece: &str| {
            piece
                .split_once('}')
                .ok_or("a `{` is not closed".into())
                .and_then(|(claim, after)| {
                    let claim = claim
                        .parse::<ClaimPath>()
                        .map_err(|error| error.to_string())?;
                    Ok((claim, after.into()))
                })
        };
        let parts: Vec<_> = pieces.map(part).collect::<Result<_, String>>()?;
        if parts.is_empty() {
            return Err("this needs a claim in braces, such as {sub}".into());
        }
        Ok(Self { start, parts })
    }

    /// `None` if the token lacks one of the claims.
    pub fn fill(
        &self,
        claims: &Value,
        escape: impl Fn(&str) -> Cow<'_, str>,
    ) -> Result<Option<String>, Refusal> {
        let mut text = self.start.clone();
        for (claim, after) in &self.parts {
            match Extracted::json(claim.find(claims)) {
                Extracted::One(value) => text.extend([&*escape(&value), after]),
                Extracted::Absent => return Ok(None),
                Extracted::Unclear => {
                    return Err(Reason::MalformedCredential
                        .because(format!("the claim {claim} is not a single value")));
                }
            }
        }
        Ok(Some(text))
    }
}

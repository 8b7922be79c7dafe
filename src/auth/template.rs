//! Text with claims in braces: "revoke:user:{sub}".

use std::borrow::Cow;

use serde_json::Value;

use crate::config::ClaimPath;
use crate::envelope::{Reason, Refusal};
use crate::request::Extracted;

/// A key's name or a URL, to be filled in from each token.
pub struct Template {
    start: String,
    /// Each claim, and the text after it.
    parts: Vec<(ClaimPath, String)>,
}

#[derive(Debug, thiserror::Error)]
pub enum TemplateError {
    #[error("a `{{` is not closed")]
    Unclosed,
    #[error("this needs a claim in braces, such as {{sub}}")]
    NoClaim,
    #[error("{0}")]
    Claim(<ClaimPath as std::str::FromStr>::Err),
}

impl Template {
    pub fn parse(text: &str) -> Result<Self, TemplateError> {
        let (start, rest) = text.split_once('{').ok_or(TemplateError::NoClaim)?;

        let mut parts = Vec::new();
        for piece in rest.split('{') {
            let (claim, after) = piece.split_once('}').ok_or(TemplateError::Unclosed)?;
            parts.push((claim.parse().map_err(TemplateError::Claim)?, after.into()));
        }
        Ok(Self {
            start: start.into(),
            parts,
        })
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

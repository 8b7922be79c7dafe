//! What an event of another kind than NIP-98's must say, such as Blossom's 24242 (BUD-11).
//!
//! Such an event names no URL. Its `expiration` and `server` tags always bind it, and the
//! operator's `tags` say what else must.

use std::borrow::Cow;

use nostr::event::Event;
use regex::Regex;

use super::config::{Nip98Config, TagConfig};
use super::signed_url::names_server;
use crate::auth::mapping::whole_value_pattern;
use crate::auth::setup::Setup;
use crate::config::{ConfigError, KeyPath, ShortOrTable, Source, join};
use crate::envelope::{Reason, Refusal, quote};
use crate::request::{BodySource, RequestContext};

/// The `tags` of one authenticator.
pub struct TagRules(Vec<TagRule>);

/// Of an event's tags of this name, one must have the expected value.
struct TagRule {
    name: String,
    expected: Expected,
    /// An event with no tag of this name passes.
    optional: bool,
}

enum Expected {
    OneOf(Vec<String>),
    /// What the request says, or the pattern's first group in that.
    Sent(Vec<Source>, Option<Regex>),
    BodySha256,
}

impl TagRules {
    pub fn compile(setup: &Setup, config: &Nip98Config) -> Result<Self, ConfigError> {
        let at = setup.at.key("tags");
        let mut rules = Vec::new();
        for (name, rule) in &config.tags {
            rules.push(TagRule::compile(setup, &at.key(name), name, rule)?);
        }

        if rules.iter().all(|rule| rule.optional) {
            let message = "with no tag to demand, any event of this kind would sign its author in";
            let error = setup.loader.error(&setup.at.key("kind"), message);
            return Err(error.help("add one, such as tags.t = \"upload\""));
        }

        // The body is read last, when all else has passed.
        rules.sort_by_key(|rule| matches!(rule.expected, Expected::BodySha256));
        Ok(Self(rules))
    }

    pub async fn check(
        &self,
        request: &RequestContext<'_>,
        event: &Event,
        body: &mut dyn BodySource,
    ) -> Result<(), Refusal> {
        for rule in &self.0 {
            rule.check(request, event, body).await?;
        }
        Ok(())
    }
}

impl TagRule {
    fn compile(
        setup: &Setup,
        at: &KeyPath,
        name: &str,
        config: &TagConfig,
    ) -> Result<Self, ConfigError> {
        let loader = &setup.loader;
        let (expected, optional) = match config {
            ShortOrTable::Short(values) => {
                loader.ensure(!values.is_empty(), at, "an empty list admits nobody")?;
                (Expected::OneOf(values.to_vec()), false)
            }
            ShortOrTable::Table(table) if table.body_sha256 => {
                loader.ensure(
                    table.from.is_empty() && table.pattern.is_none(),
                    at,
                    "`body_sha256` takes the place of `from` and `pattern`",
                )?;
                (Expected::BodySha256, table.optional)
            }
            ShortOrTable::Table(table) => {
                loader.ensure(
                    !table.from.is_empty() && table.from.iter().all(Source::is_sent),
                    at,
                    "`from` is where the request has the tag's value, such as \"path:hash\"",
                )?;
                let pattern = match &table.pattern {
                    Some(text) => Some(whole_value_pattern(setup, at, text, "the tag's value")?),
                    None => None,
                };
                (Expected::Sent(table.from.to_vec(), pattern), table.optional)
            }
        };

        Ok(Self {
            name: name.into(),
            expected,
            optional,
        })
    }

    /// A refusal never quotes what the request sent, as a source may hold a secret.
    async fn check(
        &self,
        request: &RequestContext<'_>,
        event: &Event,
        body: &mut dyn BodySource,
    ) -> Result<(), Refusal> {
        let name = &self.name;
        if values(event, name).next().is_none() {
            if self.optional {
                return Ok(());
            }
            return Err(Reason::MissingClaim.because(format!("the event has no {name} tag")));
        }

        let is_signed = |value: &str| values(event, name).any(|signed| signed == value);
        let wanted = match &self.expected {
            Expected::OneOf(list) => {
                if list.iter().any(|value| is_signed(value)) {
                    return Ok(());
                }
                join(list.iter().map(|value| quote(value)), " or ")
            }
            Expected::Sent(sources, pattern) => {
                request.load_for(sources, body).await?;
                let sent = request.read_agreed(sources).one();
                if part_of(&sent, pattern).is_some_and(is_signed) {
                    return Ok(());
                }
                format!("the request's {}", join(sources, " or "))
            }
            Expected::BodySha256 => {
                if is_signed(&hex::encode(request.body_digest(body).await?)) {
                    return Ok(());
                }
                "the SHA-256 of the body".into()
            }
        };
        Err(Reason::WrongClaim.because(format!("no {name} tag of the event is {wanted}")))
    }
}

fn part_of<'v>(sent: &'v Option<Cow<str>>, pattern: &Option<Regex>) -> Option<&'v str> {
    let sent = sent.as_deref()?;
    match pattern {
        Some(pattern) => Some(pattern.captures(sent)?.get(1)?.as_str()),
        None => Some(sent),
    }
}

/// The value of each tag of this name.
fn values<'e>(event: &'e Event, name: &'e str) -> impl Iterator<Item = &'e str> {
    let named = event.tags.iter().filter(move |tag| tag.kind() == name);
    named.map(|tag| tag.content().unwrap_or_default())
}

/// When the event expires, in Unix seconds (NIP-40). Of several times, the earliest counts.
pub fn expiration(event: &Event) -> Result<Option<f64>, Refusal> {
    let mut times = Vec::new();
    for text in values(event, "expiration") {
        let time: u64 = text.parse().map_err(|_| {
            Reason::MalformedCredential.because("the expiration tag is not a Unix time")
        })?;
        times.push(time);
    }
    Ok(times.into_iter().min().map(|time| time as f64))
}

/// An event that names servers is good for those alone (BUD-11).
pub fn check_servers(
    request: &RequestContext,
    event: &Event,
    origins: &[String],
) -> Result<(), Refusal> {
    let is_for_any = values(event, "server").next().is_none();
    Reason::WrongAudience.unless(
        is_for_any || names_server(request, origins, values(event, "server")),
        "no server tag of the event names this server",
    )
}

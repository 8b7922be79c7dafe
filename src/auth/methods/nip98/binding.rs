//! What ties an event to its use, as `mode` and `kind` choose it.

use super::config::{Nip98Config, Nip98Mode};
use super::tag_rules::TagRules;
use crate::auth::setup::Setup;
use crate::config::ConfigError;

/// The kind of an HTTP Auth event (NIP-98).
pub const HTTP_AUTH_KIND: u16 = 27235;

/// What an event must name, beside being genuine.
pub enum Binding {
    /// Strict mode: the URL, the method and perhaps the body.
    Request,
    /// Reusable mode.
    Origin,
    /// Another kind of event.
    Tags(TagRules),
}

impl Binding {
    /// A key that would have no effect under the binding is an error.
    pub fn compile(
        setup: &Setup,
        config: &Nip98Config,
        is_single_use: bool,
    ) -> Result<Self, ConfigError> {
        let (loader, at) = (&setup.loader, setup.at);

        if config.kind.is_some_and(|kind| kind != HTTP_AUTH_KIND) {
            loader.ensure(
                config.mode == Nip98Mode::Strict && !config.require_payload,
                &at.key("kind"),
                "`mode` and `require_payload` are for kind 27235; another kind has `tags`",
            )?;
            // The signer chooses the expiration, and so could have an event remembered for ever.
            loader.ensure(
                !is_single_use || config.max_age.is_some(),
                &at.key("single_use"),
                "with another `kind`, `single_use` needs `max_age`",
            )?;
            return Ok(Self::Tags(TagRules::compile(setup, config)?));
        }

        loader.ensure(
            config.tags.is_empty(),
            &at.key("tags"),
            "`tags` is for another `kind` than 27235, such as kind = 24242",
        )?;
        if config.mode == Nip98Mode::Strict {
            return Ok(Self::Request);
        }

        loader.ensure(
            !is_single_use && !config.require_payload,
            &at.key("mode"),
            "`single_use` and `require_payload` need strict mode",
        )?;
        Ok(Self::Origin)
    }
}

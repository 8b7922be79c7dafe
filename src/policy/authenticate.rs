//! Combines a route's authenticators: any one of a list, all of a group, or none.

use std::sync::Arc;

use super::{Exchange, Found, Mark, Upload};
use crate::auth::{Attempt, Authenticator, Identity, Ticket};
use crate::config::Source;
use crate::envelope::{Reason, Refusal, quote};

pub enum Rule {
    Anonymous,
    One(Arc<Authenticator>),
    Any(Vec<Rule>),
    All(Vec<Rule>),
}

/// Everyone that the request proved to be. Empty for an anonymous caller.
#[derive(Default)]
pub struct Caller {
    principal: Option<Arc<Identity>>,
    /// The earlier members of `all`.
    others: Vec<Arc<Identity>>,
    pub(super) tickets: Vec<Ticket>,
}

impl Caller {
    pub fn principal(&self) -> Option<&Identity> {
        self.principal.as_deref()
    }

    /// The principal first.
    pub fn identities(&self) -> impl Iterator<Item = &Identity> {
        self.principal
            .iter()
            .chain(&self.others)
            .map(|identity| &**identity)
    }

    pub fn tenant(&self) -> Option<&str> {
        self.identities()
            .find_map(|identity| identity.tenant.as_deref())
    }

    /// When the first of the credentials expires, in Unix seconds.
    pub fn expires(&self) -> Option<f64> {
        self.identities()
            .filter_map(|identity| identity.expires)
            .reduce(f64::min)
    }

    /// Claims are the principal's; certificate fields are of whichever member has a certificate.
    pub(super) fn read(&self, source: &Source) -> Found<'_> {
        let holder = match source {
            Source::Cert(_) => self
                .identities()
                .find(|identity| identity.certificate.is_some()),
            _ => self.principal(),
        };
        holder.map_or(Found::Absent, |identity| identity.read(source))
    }
}

enum Outcome {
    Passed(Caller),
    Absent(Refusal),
    Failed(Refusal),
}

impl Exchange<'_> {
    pub(super) async fn authenticate(&mut self, upload: &mut dyn Upload) -> Result<(), Refusal> {
        match self.attempt(&self.policy.rule, upload).await {
            Outcome::Passed(caller) => {
                self.caller = caller;
                if self.caller.principal.is_none() {
                    self.note("auth", Mark::Passed, || {
                        (
                            "anonymous callers are admitted".into(),
                            self.policy.at("auth"),
                        )
                    });
                }
                Ok(())
            }
            Outcome::Absent(refusal) | Outcome::Failed(refusal) => {
                self.judge("auth", Err(refusal), "")
            }
        }
    }

    async fn attempt(&self, rule: &Rule, upload: &mut dyn Upload) -> Outcome {
        let authenticator = match rule {
            Rule::Anonymous => return Outcome::Passed(Caller::default()),
            Rule::Any(rules) => return Box::pin(self.any(rules, upload)).await,
            Rule::All(rules) => return Box::pin(self.all(rules, upload)).await,
            Rule::One(authenticator) => authenticator,
        };
        let note = |mark, text: &dyn Fn() -> String| {
            self.note("auth", mark, || {
                (
                    format!("{}: {}", authenticator.name, text()),
                    Some(authenticator.at()),
                )
            })
        };
        match authenticator.attempt(self, upload).await {
            Attempt::Absent => {
                note(Mark::Note, &|| "no credential was sent".into());
                Outcome::Absent(
                    Reason::NoCredential
                        .because("no credential was sent")
                        .by(&authenticator.name),
                )
            }
            Attempt::Invalid(refusal) => {
                note(Mark::Note, &|| refusal.detail.to_string());
                Outcome::Failed(refusal.by(&authenticator.name))
            }
            Attempt::Valid(identity, ticket) => {
                note(Mark::Passed, &|| identity.to_string());
                Outcome::Passed(Caller {
                    principal: Some(identity),
                    others: Vec::new(),
                    tickets: ticket.into_iter().collect(),
                })
            }
        }
    }

    /// "none" admits only a caller who presented none of the others, wherever it stands in the list.
    async fn any(&self, rules: &[Rule], upload: &mut dyn Upload) -> Outcome {
        // The most telling failure is reported: an outage, then a credential meant for that
        // authenticator, then one that merely shares its header.
        let weight = |refusal: &Refusal| match refusal.reason {
            reason if reason.status().is_server_error() => 3,
            Reason::MalformedCredential | Reason::WrongIssuer | Reason::WrongAlgorithm => 0,
            Reason::UnknownKey | Reason::BadSignature => 1,
            _ => 2,
        };
        let (mut failure, mut anonymous) = (None::<Refusal>, false);
        for rule in rules {
            match self.attempt(rule, upload).await {
                Outcome::Passed(caller) if caller.principal.is_some() => {
                    return Outcome::Passed(caller);
                }
                Outcome::Passed(_) => anonymous = true,
                Outcome::Failed(refusal)
                    if failure
                        .as_ref()
                        .is_none_or(|known| weight(&refusal) > weight(known)) =>
                {
                    failure = Some(refusal)
                }
                Outcome::Failed(_) | Outcome::Absent(_) => {}
            }
        }
        match failure {
            Some(refusal) => Outcome::Failed(refusal),
            None if anonymous => Outcome::Passed(Caller::default()),
            None => Outcome::Absent(Reason::NoCredential.because("no credential was sent")),
        }
    }

    async fn all(&self, rules: &[Rule], upload: &mut dyn Upload) -> Outcome {
        let (mut caller, mut missing) = (Caller::default(), None);
        for rule in rules {
            match self.attempt(rule, upload).await {
                Outcome::Failed(refusal) => return Outcome::Failed(missing.unwrap_or(refusal)),
                Outcome::Absent(refusal) => missing = missing.or(Some(refusal)),
                Outcome::Passed(next) => {
                    if let (Some(known), Some(other), Some(identity)) =
                        (caller.tenant(), next.tenant(), next.principal())
                        && known != other
                    {
                        let detail = format!(
                            "the credentials are of the tenants {} and {}",
                            quote(known),
                            quote(other)
                        );
                        return Outcome::Failed(
                            Reason::WrongTenant.because(detail).by(&identity.auth),
                        );
                    }
                    caller.others.extend(next.others);
                    caller.others.extend(
                        next.principal
                            .and_then(|principal| caller.principal.replace(principal)),
                    );
                    caller.tickets.extend(next.tickets);
                }
            }
        }
        match missing {
            None => Outcome::Passed(caller),
            Some(refusal) if caller.principal.is_none() => Outcome::Absent(refusal),
            Some(refusal) => Outcome::Failed(refusal),
        }
    }

    pub(super) async fn spend_tickets(&self) -> Result<(), Refusal> {
        for ticket in &self.caller.tickets {
            let outcome = ticket.spend(self).await;
            let (mark, text) = outcome.as_ref().map_or_else(
                |refusal| (Mark::Refused, &*refusal.detail),
                |()| (Mark::Passed, "the token is now used"),
            );
            self.note("single_use", mark, || (text.into(), None));
            outcome?;
        }
        Ok(())
    }
}

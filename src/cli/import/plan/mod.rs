//! The routes of a document: one for each policy, with all the paths that share it.
//!
//! Every pattern names its methods and none is a catch-all that admits, so a request that the
//! document does not describe has no route.

mod claim;
mod purpose;

use std::collections::{BTreeMap, HashMap, HashSet};

use http::Method;

use self::claim::{Claim, aliases_of, unlisted};
pub use self::purpose::Purpose;
use self::purpose::{full_path, login_paths, purpose_of};
use super::access::Access;
use super::schemes::{Authenticator, Schemes};
use super::templates;
use super::text::Names;
use crate::base::printable;
use crate::config::ConfigMethod;
use crate::openapi::{Document, Operation};
use crate::request::pattern::{Pattern, Segment};

pub struct Plan<'s> {
    pub routes: Vec<Route<'s>>,
    /// Each way in which the config differs from the document, and the operations that it touches.
    pub gaps: BTreeMap<String, Vec<String>>,
}

pub struct Route<'s> {
    pub name: String,
    pub policy: Policy<'s>,
    pub patterns: Vec<Pattern>,
}

#[derive(Clone, PartialEq)]
pub struct Policy<'s> {
    pub access: Access<'s>,
    pub purpose: Purpose,
}

impl<'s> Plan<'s> {
    /// `own_key` guards a document that asks for no credential at all. `pages` are paths that the
    /// API is known to serve to anyone.
    pub fn new(
        document: &Document,
        schemes: &'s Schemes,
        own_key: &'s Authenticator,
        pages: &[String],
    ) -> Self {
        let mut plan = Self {
            routes: Vec::new(),
            gaps: BTreeMap::new(),
        };
        let logins = login_paths(document);
        let is_unguarded = document.operations.iter().all(Operation::is_public);

        let (mut claims, mut aliases) = (Vec::new(), Vec::new());
        for operation in &document.operations {
            let (mut access, gaps) = Access::of(operation, schemes);
            for gap in gaps {
                plan.note(gap, &operation.to_string());
            }

            let purpose = purpose_of(operation, &logins);
            if is_unguarded && !operation.states_security && purpose != Purpose::Login {
                access = Access::Required(vec![vec![own_key]], [].into());
            }
            let policy = Policy { access, purpose };
            aliases.extend(aliases_of(operation, &policy));
            claims.extend(plan.claim(operation, policy));
        }

        plan.trust_harmless(&mut claims);
        claims.extend(plan.crossings(&claims, &aliases));
        for path in &logins {
            claims.extend(unlisted(
                &claims,
                Method::POST,
                path,
                Purpose::UnlistedLogin,
            ));
        }
        for path in pages {
            claims.extend(unlisted(&claims, Method::GET, path, Purpose::Pages));
        }

        plan.settle(claims);
        plan.name_routes();
        plan
    }

    /// Those that some route names, in the order of their first use.
    pub fn authenticators(&self) -> Vec<&'s Authenticator> {
        let mut used = Vec::new();
        for route in &self.routes {
            for &auth in route.policy.access.ways().iter().flatten() {
                if !used.contains(&auth) {
                    used.push(auth);
                }
            }
        }
        used
    }

    fn note(&mut self, gap: impl Into<String>, label: &str) {
        let labels = self.gaps.entry(gap.into()).or_default();
        if labels.iter().all(|known| known != label) {
            labels.push(label.into());
        }
    }

    fn claim(&mut self, operation: &Operation, policy: Policy<'s>) -> Option<Claim<'s>> {
        for other in operation.base_paths.iter().skip(1) {
            let first = printable(&operation.base_paths[0]);
            self.note(
                format!("Not routed, since only the first server's path, {first}/, is"),
                &format!("{}/", printable(other)),
            );
        }

        let claim = Claim::new(operation, &full_path(operation), policy);
        if claim.is_none() {
            let gap = "Closed, since the gateway refuses such a path";
            self.note(gap, &operation.to_string());
        }
        claim
    }

    /// A `match` that is too wide may still serve, as for `{name}.{format}`, since validation
    /// refuses its other paths. It must ask for a credential, and take nothing from a broader route
    /// that asks for another.
    fn trust_harmless(&mut self, claims: &mut [Claim]) {
        for index in 0..claims.len() {
            let claim = &claims[index];
            let is_robbed = |other: &Claim| {
                other.method == claim.method
                    && other.policy.access != claim.policy.access
                    && templates::covers(&other.segments, &claim.segments)
            };

            if !claim.is_safe
                && matches!(claim.policy.access, Access::Required(..))
                && !matches!(claim.segments.last(), Some(Segment::Rest(_)))
                && !claims.iter().any(is_robbed)
            {
                let gap = "Held to its path by `validate`, since no `match` can say just that path";
                self.note(gap, &claim.label);
                claims[index].is_safe = true;
            }
        }
    }

    /// The router would give the paths that two templates share to one of them, and the backend may
    /// give them to the other. The document does not say whose they are (§4.8.8.1).
    fn crossings(&mut self, claims: &[Claim<'s>], aliases: &[Claim<'s>]) -> Vec<Claim<'s>> {
        let mut shared = Vec::new();
        for (index, one) in claims.iter().enumerate() {
            let others = claims[..index].iter().chain(aliases);
            shared.extend(others.filter_map(|other| one.shared_with(other)));
        }

        // A template of its own for just those paths leaves no doubt.
        let stated: HashSet<_> = claims.iter().map(Claim::key).collect();
        shared.retain(|claim| !stated.contains(&claim.key()));
        for claim in &shared {
            let gap = "Stricter where two overlap, since a request there may be either's";
            self.note(gap, &claim.label);
        }
        shared
    }

    /// Claims that the router cannot tell apart get one policy.
    fn settle(&mut self, claims: Vec<Claim<'s>>) {
        let mut places = HashMap::new();
        let mut ties: Vec<Vec<Claim<'s>>> = Vec::new();
        for claim in claims {
            let place = *places.entry(claim.key()).or_insert(ties.len());
            if place == ties.len() {
                ties.push(Vec::new());
            }
            ties[place].push(claim);
        }

        for tie in ties {
            let mut policy = tie[0].policy.clone();
            for claim in &tie {
                policy = policy.stricter(&claim.policy);
            }
            let is_safe = tie.iter().any(|claim| claim.is_safe);
            if !is_safe {
                policy.access = Access::Closed;
            }
            if policy.access == Access::Closed {
                policy.purpose = Purpose::Ordinary;
            }

            for claim in &tie {
                let gap = match &policy.access {
                    access if *access == claim.policy.access => continue,
                    _ if !is_safe => "Closed, since no `match` can say just this path",
                    Access::Closed => "Closed, since it ties with an operation of other security",
                    _ => "Stricter, since it ties with an operation that demands more",
                };
                self.note(gap, &claim.label);
            }
            self.add(policy, tie);
        }
    }

    fn add(&mut self, policy: Policy<'s>, claims: Vec<Claim<'s>>) {
        let known = self.routes.iter().position(|route| route.policy == policy);
        let place = known.unwrap_or(self.routes.len());
        if known.is_none() {
            self.routes.push(Route {
                name: String::new(),
                policy,
                patterns: Vec::new(),
            });
        }

        let patterns = &mut self.routes[place].patterns;
        for claim in claims {
            let (method, outline) = (
                ConfigMethod(claim.method),
                templates::outline(&claim.segments),
            );
            let is_same_path = |known: &&mut Pattern| {
                known.segments.len() == outline.len()
                    && templates::outline(&known.segments) == outline
            };
            match patterns.iter_mut().find(is_same_path) {
                Some(known) if known.methods.contains(&method) => {}
                Some(known) => known.methods.push(method),
                None => patterns.push(Pattern {
                    methods: vec![method],
                    segments: claim.segments,
                }),
            }
        }
    }

    /// Public routes come first, and closed ones last.
    fn name_routes(&mut self) {
        self.routes.sort_by_key(|Route { policy, .. }| {
            (
                policy.access != Access::Public,
                policy.access == Access::Closed,
            )
        });

        let mut names = Names::default();
        for route in &mut self.routes {
            let summary = route.policy.access.summary();
            let wanted = match route.policy.purpose {
                Purpose::Ordinary => summary,
                Purpose::Upload => summary + " uploads",
                Purpose::Login | Purpose::UnlistedLogin => "login".into(),
                Purpose::Pages => "docs".into(),
            };
            route.name = names.like(&wanted, "route");
        }
    }
}

impl Policy<'_> {
    fn stricter(&self, other: &Self) -> Self {
        Self {
            access: self.access.stricter(&other.access),
            purpose: self.purpose.max(other.purpose),
        }
    }
}

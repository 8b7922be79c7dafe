//! The policy keys that say who answers a request: an upstream, or the gateway itself.

use std::collections::BTreeSet;

use super::headers;
use super::values::Pair;
use crate::config::route::{Respond, UpstreamTable};
use crate::config::{Changes, Effect, ShortOrTable, Source};
use crate::policy::{Gateway, Route, UpstreamChoice};

type UpstreamKey = Option<ShortOrTable<String, UpstreamTable>>;

/// No wider if each request is refused, or goes to an upstream that it could go to before.
pub fn upstream(routes: Pair<&Route>, old: &UpstreamKey, new: &UpstreamKey, changes: &mut Changes) {
    if let Some(ShortOrTable::Table(table)) = new {
        // All compared as compiled, where the forms of the key are alike.
        let UpstreamTable {
            by: _,
            choices: _,
            by_tenant: _,
            default: _,
            split: _,
            sticky: _,
        } = table;
    }

    match (&routes.old.policy.upstream, &routes.new.policy.upstream) {
        (Some(before), Some(after)) => {
            changes.wider_unless("upstream", old, new, goes_nowhere_new(before, after));
        }
        (None, Some(after)) => {
            let text = format!("requests that got a fixed answer go to an upstream: {after}");
            changes.push(Effect::Wider, text);
        }
        (_, None) => {}
    }
}

fn goes_nowhere_new(old: &UpstreamChoice, new: &UpstreamChoice) -> bool {
    // Reading a body also bounds its size.
    let reads_body = |choice: &UpstreamChoice| choice.source().is_some_and(Source::is_in_body);
    if reads_body(old) && !reads_body(new) {
        return false;
    }

    let mut listed = BTreeSet::new();
    match (old, new) {
        (UpstreamChoice::BySource(old), UpstreamChoice::BySource(new))
            if old.source == new.source =>
        {
            listed.extend(old.choices.keys().chain(new.choices.keys()));
        }
        // The old choice refused a request in which its source had two values.
        (UpstreamChoice::BySource(old), _) if old.source.is_sent() => return false,
        (UpstreamChoice::BySource(_), UpstreamChoice::BySource(_)) => return false,
        (UpstreamChoice::BySource(by), _) | (_, UpstreamChoice::BySource(by)) => {
            listed.extend(by.choices.keys());
        }
        _ => {}
    }

    let mut values = listed.into_iter().map(Some).chain([None]);
    values.all(|value| reached(new, value).is_subset(&reached(old, value)))
}

/// The upstreams that a request with this value may get. `None` is any value that is not listed.
fn reached<'c>(choice: &'c UpstreamChoice, value: Option<&String>) -> BTreeSet<&'c str> {
    match choice {
        UpstreamChoice::One(upstream) => [&*upstream.name].into(),
        UpstreamChoice::BySource(by) => {
            let chosen = value.and_then(|value| by.choices.get(value));
            let chosen = chosen.or(by.default.as_ref());
            chosen.into_iter().map(|upstream| &*upstream.name).collect()
        }
        UpstreamChoice::Split(split) => split.live().map(|(upstream, _)| &*upstream.name).collect(),
    }
}

/// A fixed answer tells its callers something, and a proxy in front may act on its status.
pub fn respond(
    gateways: Pair<&Gateway>,
    routes: Pair<&Route>,
    old: &Option<Respond>,
    new: &Option<Respond>,
    changes: &mut Changes,
) {
    let Some(Respond {
        // Compared as loaded, with the file that `body` names.
        status: _,
        body,
        headers,
    }) = new
    else {
        return;
    };
    let replies = [routes.old, routes.new].map(|route| route.policy.fixed_response.as_ref());
    let (Some(old), [Some(before), Some(after)]) = (old, replies) else {
        return changes.push(Effect::Wider, "`respond` answers in place of the upstream");
    };

    changes.must_stay("respond.status", &before.status, &after.status);
    changes.must_stay(
        "respond.body",
        &(&old.body, &before.body),
        &(body, &after.body),
    );
    headers::compare_values(gateways, "respond.headers", &old.headers, headers, changes);
}

//! `[role.NAME]`, compared by what holding each role grants, however indirectly.

use std::collections::{BTreeMap, BTreeSet};

use http::Method;

use super::Diff;
use super::values::{Pair, list};
use crate::config::Effect;
use crate::config::auth::Role;
use crate::policy::Gateway;

pub fn compare(
    gateways: Pair<&Gateway>,
    old: &BTreeMap<String, Role>,
    new: &BTreeMap<String, Role>,
    diff: &mut Diff,
) {
    // GET covers HEAD, and CONNECT stands for every method that no role names.
    let mut methods_to_try = vec![Method::HEAD, Method::CONNECT];
    let mut names = BTreeSet::new();
    for (name, Role { includes, methods }) in old.iter().chain(new) {
        names.insert(name);
        names.extend(includes.iter());
        methods_to_try.extend(list(methods).iter().map(|method| method.0.clone()));
    }

    for held in &names {
        for wanted in &names {
            for method in &methods_to_try {
                let before = gateways.old.roles.grants(held, wanted, method);
                let after = gateways.new.roles.grants(held, wanted, method);
                let (effect, how_many) = match (before, after) {
                    (false, true) => (Effect::Wider, "more"),
                    (true, false) => (Effect::NoWider, "fewer"),
                    _ => continue,
                };

                let text = format!("counts as `{wanted}` for {how_many} methods");
                diff.push(&format!("role.{held}"), effect, text);
            }
        }
    }
}

//! A route's limits, each compared with the one of the same name.

use super::values::{Pair, is_covered, list};
use crate::config::limit::{Algorithm, Limit, Tier};
use crate::config::quota::{Period, Quota};
use crate::config::route::PolicyConfig;
use crate::config::{Changes, Effect, ShortOrTable, is_subset};
use crate::policy::Gateway;

pub fn compare_lists(
    gateways: Pair<&Gateway>,
    old: &[String],
    new: &[String],
    changes: &mut Changes,
) {
    for name in new.iter().filter(|name| !old.contains(name)) {
        let limit = &gateways.new.limits[name];
        changes.push(
            Effect::NoWider,
            format!("the limit {name} ({limit}) is added"),
        );
    }

    for name in old {
        let before = &gateways.old.limits[name];
        // A limit in shadow mode stopped nobody.
        let was_idle = before.config.shadow;

        if !new.contains(name) {
            let text = format!("the limit {name} ({before}) is dropped");
            changes.push(Effect::wider_unless(was_idle), text);
            continue;
        }

        let after = &gateways.new.limits[name];
        if before.config == after.config {
            continue;
        }
        let (effect, what) = match compare(&before.config, &after.config).effect() {
            _ if was_idle => (Effect::NoWider, "changes"),
            Effect::NoWider => (Effect::NoWider, "is tightened"),
            Effect::Wider => (Effect::Wider, "is loosened or replaced"),
        };
        changes.push(
            effect,
            format!("the limit {name} {what}: {before} → {after}"),
        );
    }
}

/// A table is compared by what it takes of each limit that both routes have.
pub fn cost(gateway: &Gateway, old: &PolicyConfig, new: &PolicyConfig, changes: &mut Changes) {
    let is_table = |keys: &PolicyConfig| matches!(keys.cost, Some(ShortOrTable::Table(_)));
    let [before, after] = [old, new].map(|keys| {
        if !is_table(old) && !is_table(new) {
            return vec![keys.highest_cost()];
        }
        let kept = list(&old.limits)
            .iter()
            .filter(|name| list(&new.limits).contains(name));
        let spent = kept.filter(|name| gateway.limits[*name].config.concurrent.is_none());
        spent.map(|name| keys.cost_of(name)).collect()
    });

    let none_falls = before.iter().zip(&after).all(|(old, new)| new >= old);
    changes.wider_unless("cost", &before, &after, none_falls);
}

fn compare(old: &Limit, new: &Limit) -> Changes {
    let Limit {
        by,
        // These make the allowance of a caller who is in no tier.
        rate: _,
        burst: _,
        concurrent: _,
        quota: _,
        time_zone,
        count_statuses,
        charge,
        algorithm,
        store,
        on_store_error,
        tier,
        tiers,
        exempt_ips,
        exempt_principals,
        ipv6_prefix,
        max_keys,
        shadow,
    } = new;
    let mut changes = Changes::default();

    // Who shares a count with whom.
    changes.must_stay("by", &old.by, by);
    changes.must_stay("store", &old.store, store);
    changes.must_stay("ipv6_prefix", &old.ipv6_prefix, ipv6_prefix);
    changes.must_stay("max_keys", &old.max_keys, max_keys);

    // Who is not counted.
    let fewer_ips = is_covered(exempt_ips, &old.exempt_ips);
    let fewer_principals = is_subset(exempt_principals, &old.exempt_principals);
    let fails_stricter = *on_store_error < old.on_store_error;
    changes.wider_unless("exempt_ips", &old.exempt_ips, exempt_ips, fewer_ips);
    changes.wider_unless(
        "exempt_principals",
        &old.exempt_principals,
        exempt_principals,
        fewer_principals,
    );
    changes.wider_unless(
        "on_store_error",
        &old.on_store_error,
        on_store_error,
        fails_stricter,
    );
    let counts_more = match (&old.count_statuses, count_statuses) {
        (Some(old), Some(new)) => is_subset(old, new),
        (_, new) => new.is_none(),
    };
    changes.wider_unless(
        "count_statuses",
        &old.count_statuses,
        count_statuses,
        counts_more,
    );
    changes.wider_if_on("shadow", old.shadow, *shadow);

    // How much each caller gets.
    // Even a further source may lower a cost, by stating one where none was.
    let sources = [&old.charge, charge].map(|sources| sources.as_deref().map_or(&[][..], |it| it));
    changes.must_keep_members("charge", sources[0], sources[1]);
    changes.must_stay("algorithm", &old.algorithm, algorithm);
    let zones = [&old.time_zone, time_zone].map(|zone| zone.clone().unwrap_or_default());
    changes.must_stay("time_zone", &zones[0], &zones[1]);
    changes.must_stay("tier", &old.tier, tier);
    let named_tiers = old.tiers.keys().chain(tiers.keys()).map(Some);
    for name in named_tiers.chain([None]) {
        let (before, after) = (allowance(old, name), allowance(new, name));
        changes.wider_unless(
            "rate",
            &before,
            &after,
            is_within(*algorithm, before, after),
        );
    }
    changes
}

/// What a limit allows a caller of this tier, or of none.
fn allowance(limit: &Limit, tier: Option<&String>) -> Tier {
    match tier.and_then(|name| limit.tiers.get(name)) {
        Some(tier) => *tier,
        None => limit.base(),
    }
}

fn is_within(algorithm: Algorithm, old: Tier, new: Tier) -> bool {
    let Tier {
        rate,
        burst,
        concurrent,
        quota,
    } = new;
    if let (Some(old), Some(new)) = (old.quota, quota) {
        return is_quota_within(old, new);
    }
    let (Some(old_rate), Some(rate)) = (old.rate, rate) else {
        return old
            .concurrent
            .zip(concurrent)
            .is_some_and(|(old, new)| new <= old);
    };

    match algorithm {
        Algorithm::TokenBucket => {
            let old_size = old.burst.map_or(old_rate.count, u32::from);
            let new_size = burst.map_or(rate.count, u32::from);
            new_size <= old_size && rate.per_second() <= old_rate.per_second()
        }
        // Two shorter windows can fill within one old one, even at a lower rate.
        Algorithm::SlidingWindow => rate.count <= old_rate.count && rate.period >= old_rate.period,
    }
}

/// A day lies within one week and one month. A week may lie across two months, and draw on both.
fn is_quota_within(old: Quota, new: Quota) -> bool {
    new.count <= old.count && (old.period == new.period || old.period == Period::Day)
}

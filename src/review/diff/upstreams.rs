//! `[upstream.NAME]`. Who gets a request, and as whose, may widen access. When and how often it is
//! tried does not.

use super::values::{Contents, Pair};
use crate::config::server::KeyPair;
use crate::config::upstream::{Health, Queue, Server, Upstream};
use crate::config::{Changes, Effect, ShortOrTable, Source, is_subset};
use crate::policy::Gateway;

pub fn compare(gateways: Pair<&Gateway>, old: &Upstream, new: &Upstream) -> Changes {
    let Upstream {
        servers,
        timeout,
        connect_timeout,
        idle_timeout,
        retries,
        retry_timeouts,
        balance,
        hash,
        http2,
        host,
        ca,
        client_certificate,
        server_name,
        health,
        eject_after,
        eject_for,
        resolve_every,
        max_requests,
        queue,
    } = new;
    let mut changes = Changes::default();

    compare_servers(gateways, &old.servers, servers, &mut changes);
    changes.must_stay("host", &old.host, host);
    changes.must_stay("server_name", &old.server_name, server_name);
    changes.must_stay(
        "ca",
        &Contents::of_optional_file(gateways.old, &old.ca),
        &Contents::of_optional_file(gateways.new, ca),
    );
    changes.must_stay(
        "client_certificate",
        &key_pair(gateways.old, &old.client_certificate),
        &key_pair(gateways.new, client_certificate),
    );

    compare_source("hash", old.hash.as_ref(), hash.as_ref(), &mut changes);
    compare_source("queue.by", old.queue_by(), new.queue_by(), &mut changes);
    compare_queue(&old.queue, queue, &mut changes);
    changes.harmless("max_requests", &old.max_requests, max_requests);

    compare_health(&old.health, health, &mut changes);
    changes.harmless("http2", &old.http2, http2);
    changes.harmless("timeout", &old.timeout, timeout);
    changes.harmless("connect_timeout", &old.connect_timeout, connect_timeout);
    changes.harmless("idle_timeout", &old.idle_timeout, idle_timeout);
    changes.harmless("retries", &old.retries, retries);
    changes.harmless("retry_timeouts", &old.retry_timeouts, retry_timeouts);
    changes.harmless("balance", &old.balance, balance);
    changes.harmless("eject_after", &old.eject_after, eject_after);
    changes.harmless("eject_for", &old.eject_for, eject_for);
    changes.harmless("resolve_every", &old.resolve_every, resolve_every);
    changes
}

/// Reading a source from the body also bounds the body's size.
fn compare_source(key: &str, old: Option<&Source>, new: Option<&Source>, changes: &mut Changes) {
    let reads_body = |source: Option<&Source>| source.is_some_and(Source::is_in_body);
    changes.wider_unless(key, &old, &new, reads_body(new) || !reads_body(old));
}

/// All but `by`, which can also come and go with the whole table.
fn compare_queue(old: &Option<Queue>, new: &Option<Queue>, changes: &mut Changes) {
    let (Some(old), Some(new)) = (old, new) else {
        return changes.harmless("queue", &old.is_some(), &new.is_some());
    };
    let Queue {
        size,
        timeout,
        by: _,
    } = new;

    changes.harmless("queue.size", &old.size, size);
    changes.harmless("queue.timeout", &old.timeout, timeout);
}

type ServerEntry = ShortOrTable<String, Server>;

/// No wider as long as every server was there before.
fn compare_servers(
    gateways: Pair<&Gateway>,
    old: &[ServerEntry],
    new: &[ServerEntry],
    changes: &mut Changes,
) {
    let (old_urls, old_weights): (Vec<_>, Vec<_>) = old
        .iter()
        .map(|entry| url_and_weight(gateways.old, entry))
        .unzip();
    let (new_urls, new_weights): (Vec<_>, Vec<_>) = new
        .iter()
        .map(|entry| url_and_weight(gateways.new, entry))
        .unzip();

    if !is_subset(&new_urls, &old_urls) {
        changes.push(Effect::Wider, "`servers` names a server that it did not");
    } else {
        changes.harmless(
            "servers",
            &(old_urls, old_weights),
            &(new_urls, new_weights),
        );
    }
}

fn url_and_weight(gateway: &Gateway, entry: &ServerEntry) -> (Option<Contents>, u16) {
    let Server {
        url,
        env,
        file,
        weight,
    } = match entry {
        ShortOrTable::Table(server) => server,
        ShortOrTable::Short(url) => return (Some(Contents::of_text(url)), 1),
    };

    let url = match (url, env) {
        (Some(url), _) => Some(Contents::of_secret(gateway, url)),
        (None, Some(name)) => Some(Contents::Variable(name.clone())),
        (None, None) => Contents::of_optional_file(gateway, file),
    };
    (url, weight.map_or(1, u16::from))
}

fn key_pair(gateway: &Gateway, pair: &Option<KeyPair>) -> Option<[Contents; 2]> {
    let KeyPair { cert, key } = pair.as_ref()?;
    Some([cert, key].map(|path| Contents::of_file(gateway, path)))
}

fn compare_health(old: &Option<Health>, new: &Option<Health>, changes: &mut Changes) {
    let (Some(old), Some(new)) = (old, new) else {
        return changes.harmless("health", &old.is_some(), &new.is_some());
    };
    let Health {
        path,
        interval,
        timeout,
        fall,
        rise,
    } = new;

    changes.harmless("health.path", &old.path, path);
    changes.harmless("health.interval", &old.interval, interval);
    changes.harmless("health.timeout", &old.timeout, timeout);
    changes.harmless("health.fall", &old.fall, fall);
    changes.harmless("health.rise", &old.rise, rise);
}

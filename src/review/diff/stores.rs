//! `[store.NAME]`. Another store holds other counts and revocations, and one that cannot be reached
//! may be set to let everyone through.

use super::values::{Contents, Pair};
use crate::config::Changes;
use crate::config::limit::Store;
use crate::policy::Gateway;

pub fn compare(gateways: Pair<&Gateway>, old: &Store, new: &Store) -> Changes {
    let Store {
        url,
        cluster,
        sentinel,
        username,
        password,
        ca,
        client_certificate,
        prefix,
        timeout,
        batch,
    } = new;
    let mut changes = Changes::default();

    changes.must_stay(
        "url",
        &Contents::of_secrets(gateways.old, &old.url),
        &Contents::of_secrets(gateways.new, url),
    );
    changes.must_stay(
        "password",
        &Contents::of_secrets(gateways.old, old.password.as_slice()),
        &Contents::of_secrets(gateways.new, password.as_slice()),
    );
    changes.must_stay(
        "ca",
        &Contents::of_optional_file(gateways.old, &old.ca),
        &Contents::of_optional_file(gateways.new, ca),
    );
    changes.must_stay("cluster", &old.cluster, cluster);
    changes.must_stay("sentinel", &old.sentinel, sentinel);
    changes.must_stay("username", &old.username, username);
    changes.must_stay(
        "client_certificate",
        &old.client_certificate,
        client_certificate,
    );
    changes.must_stay("prefix", &old.prefix, prefix);
    changes.must_stay("batch", &old.batch, batch);

    changes.harmless("timeout", &old.timeout, timeout);
    changes
}

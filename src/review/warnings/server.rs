//! Warnings about the process: whom it trusts, where it listens, and its certificates.

use super::Finding;
use crate::base::clock::{Now, roughly};
use crate::config::KeyPath;
use crate::policy::Gateway;

/// In seconds.
pub const EXPIRY_NOTICE: f64 = 30.0 * 86_400.0;

/// That of `fc00::/7` (RFC 4193 §3.1). A shorter prefix takes in public addresses.
const SHORTEST_PRIVATE_PREFIX: u8 = 7;

pub fn trusts_every_proxy(gateway: &Gateway) -> Vec<Finding> {
    let proxies = &gateway.config.server.trusted_proxies;
    if proxies
        .iter()
        .all(|net| net.0.prefix_len() >= SHORTEST_PRIVATE_PREFIX)
    {
        return Vec::new();
    }

    vec![Finding {
        subject: "server".into(),
        at: KeyPath::top("server").key("trusted_proxies"),
        message: "any client can choose its own address".into(),
        help: "list only your proxies' networks",
    }]
}

pub fn public_admin(gateway: &Gateway) -> Vec<Finding> {
    if gateway.config.server.admin.ip().is_loopback() {
        return Vec::new();
    }

    vec![Finding {
        subject: "server".into(),
        at: KeyPath::top("server").key("admin"),
        message: "the admin listener is not on loopback, and its metrics have no authentication"
            .into(),
        help: "use 127.0.0.1, or keep the port behind a firewall",
    }]
}

pub fn certificate_expiry(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for expiry in &gateway.resources.expiries {
        let left = expiry.expires - Now::read().seconds();
        if left >= EXPIRY_NOTICE {
            continue;
        }

        let file = expiry.file.display().to_string();
        let message = if left < 0.0 {
            format!("a certificate in {file} expired {} ago", roughly(left))
        } else {
            format!("a certificate in {file} expires in {}", roughly(left))
        };
        findings.push(Finding {
            subject: file,
            at: expiry.at.clone(),
            message,
            help: "renew it",
        });
    }
    findings
}

/// Windows' `echo secret > file` leaves such a space. It is kept, since it may be meant.
pub fn padded_secrets(gateway: &Gateway) -> Vec<Finding> {
    let all = gateway.resources.padded_secrets.iter();
    all.map(|(at, file)| Finding {
        subject: file.display().to_string(),
        at: at.clone(),
        message: format!("the value in {} ends in white space", file.display()),
        help: "remove it, unless it is a part of the secret",
    })
    .collect()
}

pub fn unheeded_variables(gateway: &Gateway) -> Vec<Finding> {
    let all = gateway.tracing.unheeded.iter();
    all.map(|unheeded| Finding {
        subject: unheeded.variable.clone(),
        at: KeyPath::top("tracing"),
        message: unheeded.to_string(),
        help: "correct the variable, or unset it",
    })
    .collect()
}

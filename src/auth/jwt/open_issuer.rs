//! Issuers that sign for anyone, so that a genuine token says nothing of who should get in.

use super::config::JwtConfig;
use crate::auth::setup::{OpenIssuer, Setup};
use crate::config::ShortOrTable;

/// Each issuer without its scheme, with whom it signs for.
const ISSUERS: [(&str, &str); 7] = [
    ("accounts.google.com", GOOGLE),
    ("agent.buildkite.com", "any Buildkite pipeline"),
    ("app.terraform.io", "any HCP Terraform workspace"),
    ("appleid.apple.com", "any Apple account"),
    ("gitlab.com", GITLAB),
    (
        "login.microsoftonline.com/9188040d-6c67-4c5b-b112-36a304b66dad/v2.0",
        "any personal Microsoft account",
    ),
    ("token.actions.githubusercontent.com", GITHUB),
];

/// How the URLs of such issuers' keys start. They decide where no issuer is named.
const KEY_SETS: [(&str, &str); 4] = [
    ("gitlab.com/oauth/", GITLAB),
    // Whichever tenant the URL names, the keys are those of all.
    ("login.microsoftonline.com/", "any Entra tenant"),
    ("token.actions.githubusercontent.com/", GITHUB),
    ("www.googleapis.com/oauth2/", GOOGLE),
];

const GITHUB: &str = "any repository on GitHub";
const GITLAB: &str = "any user or project on GitLab.com";
const GOOGLE: &str = "any Google account";

/// Claims whose required values a stranger's token can have as well.
const COMMON_CLAIMS: [&str; 3] = ["aud", "email_verified", "iss"];

/// Such an issuer among `issuers`, unless the authenticator itself narrows who gets in.
pub fn find(config: &JwtConfig, issuers: &[String]) -> Option<OpenIssuer> {
    if narrows(config) {
        return None;
    }

    if let ([], Some(ShortOrTable::Short(url))) = (issuers, &config.jwks_url) {
        let mut known = KEY_SETS.into_iter();
        let (_, signs_for) = known.find(|(start, _)| bare(url).starts_with(start))?;
        let key = "jwks_url";
        return Some(OpenIssuer { key, signs_for });
    }

    let is_trusted = |name: &str| issuers.iter().any(|issuer| bare(issuer) == name);
    let (_, signs_for) = ISSUERS.into_iter().find(|(name, _)| is_trusted(name))?;
    let key = "issuer";
    Some(OpenIssuer { key, signs_for })
}

fn narrows(config: &JwtConfig) -> bool {
    let mut required = config.require.keys();
    let tenant = config.tenant.as_ref().and_then(ShortOrTable::table);

    required.any(|claim| !COMMON_CLAIMS.contains(&claim.0.trim_start_matches('/')))
        || !config.require_by_tenant.is_empty()
        || config.account.is_some()
        || tenant.is_some_and(|rule| rule.table.is_some() || rule.pattern.is_some())
}

/// Entra's names for many tenants at once are places to sign in. A token names its own tenant.
pub fn warn_of_aliases(setup: &mut Setup, issuers: &[String]) {
    for issuer in issuers {
        let path = bare(issuer).strip_prefix("login.microsoftonline.com/");
        let tenant = path.and_then(|path| path.split('/').next());
        if let Some(alias @ ("common" | "organizations" | "consumers")) = tenant {
            let message = format!(
                "no token has the issuer of auth.{}: Entra names a tenant in place of `{alias}`",
                setup.name
            );
            let help = "write a tenant's id, or {tenantid} with require = { tid = [...] }";
            setup.warn("issuer-alias", setup.at.key("issuer"), message, help);
        }
    }
}

fn bare(url: &str) -> &str {
    url.trim_start_matches("https://").trim_end_matches('/')
}

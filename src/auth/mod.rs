//! Credentials, and the identities that they prove.
//!
//! Each kind of credential is an [`AuthMethod`](method::AuthMethod) in `methods/`. The rest of this
//! module is what methods share, and never names one of them.

mod access_token;
mod account;
mod answer_headers;
mod authenticator;
mod binding;
mod claims;
mod credential;
mod endpoint;
pub mod forwarded_certificate;
mod identity;
pub mod jwt;
mod key_set;
mod mapping;
mod method;
pub mod methods;
mod oauth_client;
mod offer;
mod recall;
mod remote;
mod resource;
pub mod revocation;
mod setup;
mod single_use;
mod slow_hash;
mod template;
mod validity;
mod verified;

pub use answer_headers::{header_of_claim, may_describe_caller};
pub use authenticator::Authenticator;
pub use credential::{cookie_name, cookie_parts_read, is_cookie_part, is_credential_cookie};
pub use endpoint::Endpoint;
pub use identity::Identity;
pub use key_set::KeySet;
pub use method::{Outcome, Proof, RouteFacts};
pub use methods::AuthConfig;
pub use offer::{DPOP, Resource, is_dpop_scheme};
pub use resource::WELL_KNOWN_PATH;
pub use setup::{Lacks, TokenFacts, Warning};
pub use single_use::ReplayGuard;

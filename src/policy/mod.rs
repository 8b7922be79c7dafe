//! The compiled routes, and a request's way through their stages.
//!
//! Nothing here knows of sockets: the server, `explain` and `test` all make an [`Exchange`] and
//! call [`Exchange::decide`].

mod acme_challenge;
mod added_headers;
mod answered_headers;
mod authenticate;
mod authorise;
mod backend_error;
mod caller;
mod challenge;
mod compiled;
mod connection_auth;
mod cors;
mod cost;
mod csrf;
mod demands;
mod destination;
mod endpoints;
mod exchange;
mod fairness;
mod fixed_response;
mod forward;
mod gateway;
mod guards;
mod header_edits;
mod identity_token;
mod logged_name;
mod path_map;
mod pipeline;
mod recorded;
mod redirects;
mod reference;
mod refusal;
mod resource_metadata;
mod respond;
mod rewrite;
mod roles;
mod route;
mod route_table;
mod router;
mod routes;
mod routing;
mod screen;
mod server_settings;
mod throttle;
mod trace_context;
mod trailers;
mod upgrade;
mod upstream_choice;
mod validate;
mod withhold;

pub use caller::Caller;
pub use compiled::Policy;
pub use connection_auth::challenges_connection;
pub use exchange::{Exchange, RouteSlot};
pub use gateway::{Gateway, GatewayConfig};
pub use identity_token::{IDENTITY_TOKEN, TokenIssuer};
pub use pipeline::{Admitted, Decision};
pub use route::Route;
pub use routes::Routes;
pub use server_settings::admin_token;
pub use throttle::QuotaUse;
pub use upgrade::Upgrade;
pub use upstream_choice::UpstreamChoice;
pub use validate::Api;

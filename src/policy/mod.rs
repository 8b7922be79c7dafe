//! The compiled routes, and a request's way through their stages.
//!
//! Nothing here knows of sockets: the server, `explain` and `test` all make an [`Exchange`] and call
//! [`Exchange::decide`].

mod authenticate;
mod authorise;
mod caller;
mod cors;
mod csrf;
mod exchange;
mod forward;
mod gateway;
mod guards;
mod pipeline;
mod respond;
mod route;
mod router;
mod routing;
mod schema;
mod throttle;
mod validate;

pub use exchange::Exchange;
pub use gateway::{Gateway, GatewayConfig};
pub use pipeline::{Admitted, Decision};
pub use route::{Policy, Route};

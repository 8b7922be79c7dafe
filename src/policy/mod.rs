//! The compiled routes and a request's way through them.
//!
//! Nothing here knows of sockets or Pingora: the server, `explain` and `test` all make an
//! [`Exchange`] and call [`Exchange::decide`].

mod authenticate;
mod authorise;
mod body;
mod client;
mod cors;
mod csrf;
mod exchange;
mod field;
mod forward;
mod gateway;
mod path;
pub mod pattern;
mod pipeline;
mod rehearsal;
mod respond;
mod route;
mod router;
mod schema;
mod throttle;
mod validate;

pub use authenticate::Caller;
pub use body::{Allotment, Upload};
pub use client::Peer;
pub use exchange::{Exchange, Found, Request};
pub use forward::{Field, Fields, fields, nominated, tokens};
pub use gateway::Gateway;
pub use pipeline::{Admitted, Decision};
pub use rehearsal::{Mark, Rehearsal, StandIn, Step};
pub use respond::Reply;
pub use route::{Policy, Route};
pub use router::host_of;

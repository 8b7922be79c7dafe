//! The serving process: listeners, request threads, reloads, drain, hand-over and the admin
//! listener.

mod admin;
mod admin_guard;
mod connection;
mod gauges;
mod handover;
mod listen;
mod process;
mod proxy_protocol;
mod reload;
mod run;
mod series;
mod signals;
mod sockets;
mod state;
mod status;

pub use handover::is_successor;
pub use listen::{accept, runtime};
#[cfg(any(test, feature = "fuzz"))]
pub use proxy_protocol::read_client as read_proxy_header;
pub use run::serve;

//! Forwards an admitted request and brings its response back, both directions at once.

mod attempts;
mod connections;
mod departure;
mod download;
mod errors;
mod grpc;
mod state;
mod upload;

pub use attempts::relay;

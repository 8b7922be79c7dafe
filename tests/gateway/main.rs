//! Drives the real binary over sockets. It is one test binary, since each costs a link.

mod authentication;
mod budgets;
mod command_line;
mod diff;
mod examples;
mod front_door;
mod harness;
mod identity_stores;
mod manual;
mod metrics;
mod properties;
mod real_peers;
mod reload;
mod review;
mod serving;
mod streams;
mod upstreams;
mod wire;

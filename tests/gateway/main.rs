//! Drives the real binary over sockets. It is one test binary, since each costs a link.

mod audit;
mod auth;
mod browsers;
mod budgets;
mod command_line;
mod diff;
mod errors;
mod examples;
mod faults;
mod harness;
mod http2;
mod layers;
mod manual;
mod metrics;
mod properties;
mod released;
mod reload;
mod review;
mod routing;
mod saved_files;
mod serving;
mod stated_limits;
mod streams;
mod tls;
mod upstreams;
mod validation;

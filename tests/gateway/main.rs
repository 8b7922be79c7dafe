//! Drives the real binary over sockets. It is one test binary, since each costs a link.

mod harness;
mod properties;

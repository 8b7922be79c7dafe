//! Generated cases, each judged by the real thing: OpenSSL, other JOSE libraries, a store's own client.
//!
//! A run is seeded and quick. `PROPTEST_RNG_SEED` and `PROPTEST_CASES` ask for other cases, or more.
//! Where the gateway differs on purpose, the test lists the difference and the manual gives the reason.

mod certificates;
mod postgres;
mod proxying;
mod redis;
mod schemas;
mod tokens;

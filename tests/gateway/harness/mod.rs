//! Runs the real binary on free ports, so that a test reads as config, request, expectation.

mod backend;
mod certificates;
mod chromium;
mod client;
mod clock;
mod commands;
mod config;
mod credentials;
mod gateway;
mod http2;
mod lifetime;
mod nginx;
mod pebble;
mod peers;
mod postgres;
mod redis;
mod wire;

use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

pub use self::redis::{Flavour, Redis};
pub use backend::{Backend, respond};
pub use certificates::{Ca, openssl, s_client, s_client_with, self_signed};
pub use chromium::{chromium, driven_chromium};
pub use client::{Reply, connect, read_reply};
pub use clock::ON_FAKE_TIME;
pub use commands::{stdout_of, succeed};
pub use config::*;
pub use credentials::*;
pub use gateway::{Gateway, Site, times_logged};
pub use http2::*;
pub use lifetime::{Successor, exit_code, stop};
pub use nginx::Nginx;
pub use pebble::Pebble;
pub use peers::*;
pub use postgres::Postgres;
use proptest::test_runner::{Config, RngSeed};
pub use wire::*;

pub const JSON: &str = "Content-Type: application/json";
pub const FORM: &str = "Content-Type: application/x-www-form-urlencoded";

/// The same cases on every run, unless `PROPTEST_RNG_SEED` or `PROPTEST_CASES` asks for others.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    }
}

/// A child process that ends with the test.
pub struct Process(pub Child);

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self(
            command
                .spawn()
                .unwrap_or_else(|error| panic!("{command:?} (scripts/setup installs it): {error}")),
        )
    }

    /// `name` is such as "HUP" or "STOP".
    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -{name} {}", self.0.id())])
                .status()
                .unwrap()
                .success()
        );
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Polls until `probe` has a value, for at most 30 seconds.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(30);
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Waits until the server `what` accepts connections on this port of 127.0.0.1.
#[track_caller]
pub fn await_port(what: &str, port: u16) {
    eventually(what, || {
        std::net::TcpStream::connect(("127.0.0.1", port)).ok()
    });
}

/// A port for a server that cannot take port 0. It is below the range that the kernel hands out,
/// so nothing else takes it while that server restarts.
pub fn free_port() -> u16 {
    let candidate = || fastrand::u16(11_000..22_000);
    std::iter::repeat_with(candidate)
        .take(1000)
        .find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// A path in the repository.
pub fn repo(path: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(path)
}

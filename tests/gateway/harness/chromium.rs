use std::process::Command;

use super::Site;

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --no-proxy-server \
    --disable-background-networking --disable-component-update --disable-sync --dump-dom";

/// A real browser with a fresh profile, which reaches only loopback. Given a URL, it prints the
/// page once that has loaded.
pub fn chromium(site: &Site) -> Command {
    let mut command = Command::new("timeout");
    command.args(["90", "chromium"]).args(FLAGS.split(' '));
    if rustix::process::geteuid().is_root() {
        command.arg("--no-sandbox");
    }

    let profile = site.path("profile");
    command
        .arg("--host-resolver-rules=MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        .arg(format!("--user-data-dir={}", profile.display()));
    command
}

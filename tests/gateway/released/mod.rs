//! Holds this build to what a release offers and stores (docs/compatibility.md).
//!
//! Each test gives the inputs in tests/released/ to the binary and notes what it does. That must
//! include all that the released binary did with the same inputs, which is kept in `recorded/`.

mod command_line;
mod configs;
mod credentials;
mod facts;
mod redis_values;
mod requests;
mod traffic;

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::{SECRET, Site, repo};

const RELEASE: &str = "tests/released/0.1.0";

/// Names a released binary to run in place of this build. Recordings that are missing are made.
const RECORD_WITH: &str = "PORTCULLIS_RECORD_WITH";

fn fixture(path: &str) -> PathBuf {
    repo(RELEASE).join(path)
}

/// A scratch copy of one folder of inputs.
fn site_from(folder: &str) -> Site {
    let site = Site::new();
    copy_files(&fixture(folder), &site.path(""));
    site
}

fn copy_files(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap() {
        let entry = entry.unwrap();
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_files(&entry.path(), &target);
        } else {
            std::fs::copy(entry.path(), target).unwrap();
        }
    }
}

/// The binary under test, set to run in `site`.
fn portcullis(site: &Site, arguments: &[&str]) -> Command {
    let this_build = env!("CARGO_BIN_EXE_portcullis").into();
    let mut command = Command::new(std::env::var_os(RECORD_WITH).unwrap_or(this_build));
    command
        .args(arguments)
        .current_dir(site.path(""))
        .env("JWT_SECRET", SECRET);
    command
}

/// The text of a recording. `observed` becomes it only while a release is first recorded.
fn recording(name: &str, observed: impl FnOnce() -> String) -> String {
    let path = fixture("recorded").join(name);
    if std::env::var_os(RECORD_WITH).is_some() && !path.exists() {
        std::fs::write(&path, observed()).unwrap();
    }

    std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

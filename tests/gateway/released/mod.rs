//! Holds this build to what each release offers and stores (docs/compatibility.md).
//!
//! Each test gives the inputs in tests/released/ to the binary and notes what it does. That must
//! include all that the released binary did with the same inputs, which is kept in `recorded/`.

mod acme_folder;
mod command_line;
mod configs;
mod counts;
mod credentials;
mod facts;
mod login;
mod redis_counts;
mod redis_values;
mod requests;
mod state_folder;
mod traffic;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use crate::harness::{ON_FAKE_TIME, SECRET, Site, repo, succeed};

const V0_1_0: Release = Release("0.1.0");
const V0_2_0: Release = Release("0.2.0");

/// Names a released binary to run in place of this build, in the tests of its own release.
/// Its recordings that are missing are made.
const RECORD_WITH: &str = "PORTCULLIS_RECORD_WITH";

/// A version, which names its folder in tests/released/.
#[derive(Clone, Copy)]
struct Release(&'static str);

impl Release {
    fn fixture(self, path: &str) -> PathBuf {
        repo("tests/released").join(self.0).join(path)
    }

    /// A scratch copy of one folder of inputs.
    fn site_from(self, folder: &str) -> Site {
        let site = Site::new();
        copy_files(&self.fixture(folder), &site.path(""));
        site
    }

    /// The binary under test, set to run in `site`.
    fn portcullis(self, site: &Site, arguments: &[&str]) -> Command {
        let this_build = env!("CARGO_BIN_EXE_portcullis").into();
        let mut command = Command::new(self.own_binary().unwrap_or(this_build));
        command
            .args(arguments)
            .current_dir(site.path(""))
            .env("JWT_SECRET", SECRET);
        command
    }

    /// The same, on a clock that stands still at `time`, such as "2027-01-31 23:59:00" in UTC.
    fn portcullis_at(self, time: &str, site: &Site, arguments: &[&str]) -> Command {
        let mut command = self.portcullis(site, arguments);
        command.envs(ON_FAKE_TIME).env("FAKETIME", time);
        command
    }

    /// The text of a recording. `observed` becomes it only while the release is first recorded.
    fn recording(self, name: &str, observed: impl FnOnce() -> String) -> String {
        let path = self.recorded(name, |path| std::fs::write(path, observed()).unwrap());
        std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
    }

    /// Where a recording is. `make` runs only while the release is first recorded.
    fn recorded(self, name: &str, make: impl FnOnce(&Path)) -> PathBuf {
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

        let path = self.fixture("recorded").join(name);
        if self.own_binary().is_some() {
            let _turn = ONE_AT_A_TIME.lock();
            if !path.exists() {
                make(&path);
            }
        }
        path
    }

    /// The binary that [`RECORD_WITH`] names, if it is of this release.
    fn own_binary(self) -> Option<OsString> {
        std::env::var_os(RECORD_WITH).filter(|binary| {
            let version = succeed(Command::new(binary).arg("--version"));
            version.split_whitespace().last() == Some(self.0)
        })
    }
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

//! Other programs, run to their end.

use std::process::{Command, Output};

/// Standard output, then standard error, of a command that must succeed.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    printed(&successful_output(command))
}

/// Standard output alone, of a command that must succeed.
#[track_caller]
pub fn stdout_of(command: &mut Command) -> Vec<u8> {
    successful_output(command).stdout
}

#[track_caller]
fn successful_output(command: &mut Command) -> Output {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?} (scripts/setup installs it): {error}"));
    assert!(
        output.status.success(),
        "{command:?}:\n{}",
        printed(&output)
    );
    output
}

fn printed(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

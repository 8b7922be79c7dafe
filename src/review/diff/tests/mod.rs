//! `diff`, held to a table of edits, to the pipeline itself, and to the config's schema.

mod coverage;
mod edits;
mod probes;
mod property;
mod site;

use edits::{Kind, groups};
use site::Site;

use super::between;

#[test]
fn each_edit_is_judged_as_its_table_says_in_both_directions() {
    let site = Site::new();
    let mut wrong = Vec::new();

    for group in groups() {
        for edit in &group.edits {
            let [from, to] = group.configs(edit).map(|config| site.load(&config));
            let (from, to) = match (from, to) {
                (Ok(from), Ok(to)) => (from, to),
                (Err(error), _) | (_, Err(error)) => {
                    wrong.push(format!("{edit} does not load: {error}"));
                    continue;
                }
            };

            let found = [between(&from, &to), between(&to, &from)];
            let widens = found
                .each_ref()
                .map(|changes| changes.iter().any(|change| change.widens));
            let expected = match edit.kind {
                Kind::Looser => [true, false],
                Kind::Other => [true, true],
                Kind::Harmless => [false, false],
            };
            if widens != expected {
                wrong.push(format!("{edit} is {:?}, but gives {found:?}", edit.kind));
            }

            assert!(between(&to, &to).is_empty(), "{edit} differs from itself");
            assert!(
                !format!("{found:?}").contains("hush"),
                "a secret is shown: {found:?}"
            );
        }
    }

    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

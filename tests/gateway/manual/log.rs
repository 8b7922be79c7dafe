//! docs/reference/log.md, held to the source that writes the lines.

use regex::Regex;

use super::source::{self, find_all, groups};
use super::tables::{assert_agree, names, rows};

/// A call that adds a field to a line.
const FIELD: &str = r#"\.(?:text|maybe|number|maybe_number|millis|list|flag)\(\s*"(\w+)","#;

fn files_that_log() -> Vec<String> {
    let mut files = source::files("src/**/*.rs");
    files.retain(|text| text.contains(".send()"));
    files
}

#[test]
fn every_channel_is_listed() {
    let text = source::files("src/observe/log.rs").concat();
    let naming = find_all(r"(?s)impl Channel \{(.*?)\n\}", &text).concat();

    assert_agree(names("log", "Channel"), find_all(r#""(\w+)""#, &naming));
}

#[test]
fn every_line_and_field_of_a_request_is_listed() {
    let proxy = source::files("src/proxy/**/*.rs").concat();
    let line = source::files("src/observe/log.rs").concat();

    let mut fields = find_all(FIELD, &proxy);
    fields.extend(find_all(FIELD, &line));
    fields.extend(find_all(r#"\\"(\w+)\\":"#, &line));
    assert_agree(names("log", "Field"), fields);

    let written = groups::<2>(r#"Level::(\w+),\s*[\w:]+,\s*"([^"]+)""#, &proxy).into_iter();
    let documented = rows("log", "Request line").into_iter();
    assert_agree(
        documented.map(|row| format!("{}: {}", row.cell("Level"), row.cell("Request line"))),
        written.map(|[level, message]| format!("{}: `{message}`", level.to_lowercase())),
    );
}

#[test]
fn every_other_line_is_listed_with_its_level_and_fields() {
    let start = Regex::new(r"(?:observe|super)::(info|warn|error)\(([^\n]*?)\)").unwrap();

    let mut written = Vec::new();
    for text in files_that_log() {
        for call in start.captures_iter(&text) {
            let rest = &text[call.get(0).unwrap().end()..];
            let fields = find_all(FIELD, rest.split(".send()").next().unwrap());

            for message in messages(&call[2], &text) {
                written.push(format!("{}: {message} {fields:?}", &call[1]));
            }
        }
    }

    let documented = rows("log", "Message").into_iter().map(|row| {
        let (message, fields) = (row.names("Message").concat(), row.names("Fields"));
        format!("{}: {message} {fields:?}", row.cell("Level"))
    });
    assert_agree(documented, written);
}

/// What the argument of a call such as `observe::warn(..)` can be, in the file that has `text`.
fn messages(argument: &str, text: &str) -> Vec<String> {
    let found = match argument {
        "MESSAGE" => find_all(r#"const MESSAGE: &str = "(.*)""#, text),
        // It is passed to the file's own `warn`, or chosen in a `match` along with its detail.
        "message" => find_all(r#"(?: warn\(|=> \(\s*)"([^"]+)","#, text),
        _ => find_all(r#""([^"]+)""#, &argument.replace("{}", "KIND")),
    };

    assert!(!found.is_empty(), "which messages can {argument} be?");
    found
}

//! Asserts every `format` that some draft defines, whichever draft a schema declares.
//!
//! Any other format, such as OpenAPI's `int32`, is an annotation and checks nothing.

use std::sync::LazyLock;

use jsonschema::{Draft, ValidationOptions, Validator};
use serde_json::{Value, json};

/// The formats that `jsonschema` skips in draft 4, each with its check from the latest draft.
static LATER_FORMATS: LazyLock<Vec<(String, Validator)>> = LazyLock::new(|| {
    let options = jsonschema::options().should_validate_formats(true);
    let mut later = Vec::new();
    for name in options.known_formats(Draft::Draft202012) {
        if !options.is_known_format(Draft::Draft4, name) {
            let check = options.build(&json!({ "format": name }));
            later.push((name.to_owned(), check.expect("a lone format is a schema")));
        }
    }
    later
});

/// The options that every validator is built with.
pub fn options() -> ValidationOptions<'static> {
    let mut options = jsonschema::options().should_validate_formats(true);
    for (name, check) in LATER_FORMATS.iter() {
        options = options.with_format(name, move |text: &str| check.is_valid(&Value::from(text)));
    }
    options
}

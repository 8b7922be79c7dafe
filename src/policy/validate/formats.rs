//! Asserts every `format` that some draft defines, whichever draft a schema declares.
//!
//! Any other format, such as OpenAPI's `int32`, is an annotation and checks nothing.

use std::sync::{Arc, LazyLock};

use jsonschema::{Draft, Retrieve, ValidationOptions};
use serde_json::json;

use super::instance::{Instance, Instances, Validator};

/// The formats that `jsonschema` skips in draft 4, each with its check from the latest draft.
static LATER_FORMATS: LazyLock<Vec<(String, Validator)>> = LazyLock::new(|| {
    let options = jsonschema::options_for::<Instances>().should_validate_formats(true);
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
pub fn options() -> ValidationOptions<'static, Arc<dyn Retrieve>, Instances> {
    let mut options = jsonschema::options_for::<Instances>().should_validate_formats(true);
    for (name, check) in LATER_FORMATS.iter() {
        options = options.with_format(name, move |text: &str| {
            Instance::with_text(text, |text| check.is_valid(text))
        });
    }
    options
}

//! What the URLs of stores and databases share.

/// A URL's parameter, named for an error. A badly escaped password can end up where a name stands,
/// so only what looks like a name is shown.
pub fn parameter_name(name: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphabetic() || matches!(c, '_' | '-' | '.');
    if name.len() <= 40 && name.chars().all(is_plain) {
        format!("`{name}`")
    } else {
        "with an unreadable name".into()
    }
}

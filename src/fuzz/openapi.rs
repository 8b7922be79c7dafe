//! OpenAPI documents, and requests that are held to them.

use std::path::Path;
use std::sync::LazyLock;

use crate::base::clock::Now;
use crate::openapi::Document;
use crate::policy::Gateway;

const DOCUMENT: &str = include_str!("../../tests/gateway/openapi/styles.yaml");

/// The input is read both as a document and as a request.
pub fn input(text: &str) -> Option<()> {
    static GATEWAY: LazyLock<Gateway> = LazyLock::new(|| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, DOCUMENT).unwrap();
        let document = file.path().display();
        super::gateway(&format!(
            r#"
            [[route]]
            match = "/{{*rest}}"
            auth = "none"
            validate = {{ openapi = "{document}", refuse_unknown = true }}
            "#
        ))
    });

    let mut files = [text].into_iter();
    let mut read = |_: &Path| files.next().map(String::from).ok_or_else(String::new);
    if let Ok(document) = Document::read(Path::new("api.yaml"), &mut read) {
        assert!(
            document
                .operations
                .iter()
                .all(|one| one.path.starts_with('/'))
        );
    }

    // What passes has no `limit` that a backend could read as over its maximum.
    let report = super::simulated(text)?.run(&GATEWAY, Now::read()).ok()?;
    let query = report.path.as_ref()?.strip_prefix("/query?")?;
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        if report.upstream.is_some() && name.eq_ignore_ascii_case("limit") {
            assert!(value.parse().is_ok_and(|limit: f64| limit <= 100.0));
        }
    }
    Some(())
}

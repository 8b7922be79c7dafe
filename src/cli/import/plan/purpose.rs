//! Tells the operations that are logins or uploads from the rest.

use http::Method;

use crate::openapi::{Document, Operation, SecurityScheme};

/// What a route needs beside its access.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    Ordinary,
    /// Its bodies may be files.
    Upload,
    /// A `tokenUrl`, where passwords are guessed.
    Login,
    /// A `tokenUrl` that is not among the operations.
    UnlistedLogin,
    /// The document itself, and the pages that show it.
    Pages,
}

pub fn purpose_of(operation: &Operation, logins: &[String]) -> Purpose {
    let mut media_types = operation.body.iter().flat_map(|body| &body.media_types);
    let is_record = |name: &str| {
        let mut formats = ["json", "/xml", "x-www-form-urlencoded"].into_iter();
        formats.any(|format| name.contains(format))
    };

    if operation.method == Method::POST && logins.contains(&full_path(operation)) {
        Purpose::Login
    } else if media_types.any(|media_type| !is_record(&media_type.name)) {
        Purpose::Upload
    } else {
        Purpose::Ordinary
    }
}

/// Each relative `tokenUrl`, which the API therefore serves itself.
pub fn login_paths(document: &Document) -> Vec<String> {
    let base = document.base_paths.first().map_or("", String::as_str);

    let mut paths = Vec::new();
    for scheme in document.security_schemes.values() {
        let SecurityScheme::OAuth2 {
            token_url: Some(url),
        } = scheme
        else {
            continue;
        };
        if url.is_empty() || url.contains(':') || url.starts_with("//") {
            continue;
        }

        // People write "/token" for a path below the base path too.
        let based = format!(
            "{base}/{}",
            url.trim_start_matches("./").trim_start_matches('/')
        );
        let is_listed = document
            .operations
            .iter()
            .any(|one| full_path(one) == based);
        paths.push(match url.starts_with('/') && !is_listed {
            true => url.clone(),
            false => based,
        });
    }
    paths
}

pub fn full_path(operation: &Operation) -> String {
    let base = operation.base_paths.first().map_or("", String::as_str);
    format!("{base}{}", operation.path)
}

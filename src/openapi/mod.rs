//! An OpenAPI 3.0 or 3.1 document, as far as it describes requests.
//!
//! Reading settles all that differs between versions and spellings. References are followed, a
//! path's parameters and the document's `security` and `servers` are handed down to each operation,
//! and every schema becomes JSON Schema 2020-12. Nothing is fetched from the network. The sections
//! cited are those of OpenAPI 3.1.0.

mod definitions;
mod discriminator;
mod error;
mod files;
mod keywords;
mod node;
mod operation;
mod parameter;
mod pattern;
mod schema;
mod security;
mod servers;
mod yaml;

use std::collections::BTreeMap;
use std::path::Path;

pub use operation::Operation;
pub use parameter::{Location, Serialization, Style};
pub use security::{Requirement, SecurityScheme};

use self::definitions::Definitions;
use self::error::OpenApiError;
use self::files::Files;
use self::node::Node;
use self::schema::Translator;

/// A document, with the files that it refers to.
pub struct Document {
    /// `info.title`.
    pub title: Option<String>,
    /// The path of each of `servers`, in order, such as "/v1". It is empty for a server at the
    /// root, and there is always at least one.
    pub base_paths: Vec<String>,
    /// In the order written.
    pub operations: Vec<Operation>,
    pub security_schemes: BTreeMap<String, SecurityScheme>,
    /// What the operations' schemas refer to.
    pub definitions: Definitions,
}

#[derive(Clone, Copy, PartialEq)]
enum Version {
    V3_0,
    V3_1,
}

impl Document {
    /// `read` gives a file's text, or says why it cannot. It is asked for `path`, and then for each
    /// file that a reference names.
    pub fn read(
        path: &Path,
        read: &mut dyn FnMut(&Path) -> Result<String, String>,
    ) -> Result<Self, OpenApiError> {
        let files = Files::read(path, read)?;
        let root = Node::root(&files);
        let mut schemas = Translator::new(root, version(root)?);

        let title = root.get("info").and_then(|info| info.text_of("title"));
        Ok(Self {
            title,
            base_paths: servers::base_paths(&[root])?,
            operations: operation::read_all(root, &mut schemas)?,
            security_schemes: security::schemes(root)?,
            definitions: schemas.finish()?,
        })
    }
}

fn version(root: Node<'_>) -> Result<Version, OpenApiError> {
    if let Some(swagger) = root.get("swagger") {
        return Err(swagger.error(
            "this is a Swagger 2 document; convert it to OpenAPI 3, as `swagger2openapi` does",
        ));
    }
    let Some(declared) = root.get("openapi") else {
        return Err(root.error("this is not an OpenAPI document: it has no `openapi` key"));
    };

    // Unquoted, `3.0` is a number.
    let text = declared.text()?;
    match text.trim().split('.').collect::<Vec<_>>()[..] {
        ["3"] | ["3", "0", ..] => Ok(Version::V3_0),
        ["3", "1", ..] => Ok(Version::V3_1),
        _ => Err(declared.error(format!(
            "OpenAPI {text:?} is not supported; 3.0 and 3.1 are"
        ))),
    }
}

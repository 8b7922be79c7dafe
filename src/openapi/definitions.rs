//! The translated schemas that a document's operations share, and which of them each one needs.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::base::json::within;
use crate::base::sha256;

pub(super) const PREFIX: &str = "#/$defs/";

/// The schemas that references lead to.
#[derive(Default)]
pub struct Definitions {
    pub(super) by_name: HashMap<String, usize>,
    all: Vec<Definition>,
}

struct Definition {
    name: String,
    schema: Value,
    digest: [u8; 32],
    refers_to: Vec<usize>,
}

impl Definitions {
    /// Adds the definition of the next place in `by_name`.
    pub(super) fn push(&mut self, name: String, schema: Value) {
        let digest = sha256(&[name.as_bytes(), &canonical_digest(&schema)].concat());
        self.all.push(Definition {
            refers_to: self.named_in(&schema),
            name,
            schema,
            digest,
        });
    }

    /// Changes whenever one of `schemas` does, or anything that they lead to.
    pub fn digest(&self, schemas: &[&Value]) -> [u8; 32] {
        let mut text = Vec::new();
        for schema in schemas {
            text.extend(canonical_digest(schema));
        }
        for definition in self.reached_from(schemas) {
            text.extend(definition.digest);
        }
        sha256(&text)
    }

    /// One JSON Schema whose `prefixItems` are `schemas`, with the definitions that they need.
    pub fn bundle(&self, schemas: &[&Value]) -> Value {
        let reached = self.reached_from(schemas).into_iter();
        let named = reached.map(|definition| (definition.name.clone(), definition.schema.clone()));

        let mut bundle = json!({ "prefixItems": schemas });
        bundle["$defs"] = named.collect();
        bundle
    }

    fn reached_from(&self, schemas: &[&Value]) -> Vec<&Definition> {
        let mut pending = Vec::from_iter(schemas.iter().flat_map(|schema| self.named_in(schema)));
        let mut seen = vec![false; self.all.len()];
        let mut reached = Vec::new();
        while let Some(index) = pending.pop() {
            if !std::mem::replace(&mut seen[index], true) {
                reached.push(&self.all[index]);
                pending.extend(&self.all[index].refers_to);
            }
        }
        reached.sort_unstable_by_key(|definition| definition.digest);
        reached
    }

    fn named_in(&self, schema: &Value) -> Vec<usize> {
        let names = within(schema).filter_map(|value| value["$ref"].as_str()?.strip_prefix(PREFIX));
        names
            .filter_map(|name| self.by_name.get(name).copied())
            .collect()
    }
}

/// The order of an object's keys does not count.
fn canonical_digest(value: &Value) -> [u8; 32] {
    let mut sorted = value.clone();
    sorted.sort_all_objects();
    sha256(sorted.to_string().as_bytes())
}

//! Turns a Schema Object (§4.8.24) into JSON Schema 2020-12 that says what a request may hold.
//!
//! Only what checks something is kept. Each reference becomes one to `#/$defs/NAME`, among
//! definitions that all the operations share.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ptr;

use serde_json::{Map, Value, json};

use super::Version;
use super::definitions::{Definitions, PREFIX};
use super::error::OpenApiError;
use super::keywords;
use super::node::{Node, Target};
use crate::base::sha256;

const MAX_DEFINITIONS: usize = 100_000;

/// Keywords that hold one subschema, about something other than the value's own fields.
const SINGLE: [&str; 8] = [
    "additionalProperties",
    "unevaluatedProperties",
    "propertyNames",
    "unevaluatedItems",
    "contains",
    "not",
    "if",
    "items",
];

/// What the schemas around one, on the same value, change in its meaning.
#[derive(Clone, Default)]
pub struct Context<'d> {
    /// The fields that one of them marks `readOnly`.
    read_only: BTreeSet<&'d str>,
    /// Whether it is the parent of the schema being read, so that its discriminator has chosen.
    pub is_inherited: bool,
}

/// Translates the schemas of one document.
pub struct Translator<'d> {
    pub root: Node<'d>,
    pub version: Version,
    /// The schemas that extend each schema by `allOf`, by its address in memory.
    pub heirs: HashMap<*const Value, Vec<(&'d str, Target<'d>)>>,
    names: HashMap<(*const Value, BTreeSet<&'d str>, bool), String>,
    /// A definition's place here is its place among the finished ones.
    queue: Vec<(String, Node<'d>, Context<'d>)>,
    definitions: Definitions,
    /// Those that are known to compile.
    patterns: HashSet<String>,
}

impl<'d> Translator<'d> {
    pub fn new(root: Node<'d>, version: Version) -> Self {
        Self {
            root,
            version,
            heirs: super::discriminator::heirs(root),
            names: HashMap::new(),
            queue: Vec::new(),
            definitions: Definitions::default(),
            patterns: HashSet::new(),
        }
    }

    /// The `schema` of a parameter or a media type.
    pub fn schema_of(&mut self, holder: Node<'d>) -> Result<Option<Value>, OpenApiError> {
        holder
            .get("schema")
            .map(|schema| self.fresh(schema))
            .transpose()
    }

    /// Translates all that has been referred to.
    pub fn finish(mut self) -> Result<Definitions, OpenApiError> {
        let mut schemas = Vec::new();
        while let Some((name, node, context)) = self.queue.get(schemas.len()).cloned() {
            if schemas.len() == MAX_DEFINITIONS {
                return Err(self
                    .root
                    .error(format!("it has more than {MAX_DEFINITIONS} schemas")));
            }
            schemas.push((name, self.translate(node, &context)?));
        }

        let mut definitions = self.definitions;
        for (name, schema) in schemas {
            definitions.push(name, schema);
        }
        Ok(definitions)
    }

    /// A reference to `target`, which is translated later, so that a schema may be recursive.
    pub fn refer(
        &mut self,
        target: &Target<'d>,
        context: &Context<'d>,
    ) -> Result<Value, OpenApiError> {
        // The context makes another definition only where it changes something.
        let mut context = context.clone();
        if !context.read_only.is_empty() {
            let own = self.read_only_fields(target.node)?;
            let parts = self.parts_of(target.node)?;
            let required = Vec::from_iter(
                parts
                    .iter()
                    .flat_map(|part| part.value["required"].as_array())
                    .flatten(),
            );
            context
                .read_only
                .retain(|name| !own.contains(name) && required.iter().any(|one| one == name));
        }

        let key = (
            ptr::from_ref(target.node.value),
            context.read_only.clone(),
            context.is_inherited,
        );
        let name = self
            .names
            .entry(key)
            .or_insert_with_key(|(_, read_only, is_inherited)| {
                // Schemas with an `$id` each have their own `#/$defs/a`.
                let mut name = format!("{} {read_only:?} {is_inherited}", target.address);
                loop {
                    name = hex::encode(&sha256(name.as_bytes())[..12]);
                    if !self.definitions.by_name.contains_key(&name) {
                        break;
                    }
                }
                self.definitions
                    .by_name
                    .insert(name.clone(), self.queue.len());
                self.queue.push((name.clone(), target.node, context));
                name
            });
        Ok(json!({ "$ref": format!("{PREFIX}{name}") }))
    }

    fn fresh(&mut self, node: Node<'d>) -> Result<Value, OpenApiError> {
        self.translate(node, &Context::default())
    }

    pub fn translate(
        &mut self,
        node: Node<'d>,
        outer: &Context<'d>,
    ) -> Result<Value, OpenApiError> {
        match node.value {
            Value::Object(_) => {}
            Value::Bool(_) => return Ok(node.value.clone()),
            Value::Null => return Ok(true.into()),
            _ => return Err(node.error("expected a schema, such as { type: string }")),
        }
        let target = node
            .get("$ref")
            .or(node.get("$dynamicRef"))
            .map(Node::follow)
            .transpose()?;
        if let Some(target) = &target
            && self.ignores_siblings(node)
        {
            return self.refer(target, outer);
        }

        let mut context = Context {
            read_only: self.read_only_fields(node)?,
            is_inherited: false,
        };
        context.read_only.extend(&outer.read_only);

        let mut schema = keywords::assertions(node, &context.read_only, &mut self.patterns)?;
        self.add_members(node, &mut schema)?;

        let mut all_of = Vec::new();
        if let Some(target) = &target {
            let is_inherited = outer.is_inherited;
            all_of.push(self.refer(
                target,
                &Context {
                    is_inherited,
                    ..context.clone()
                },
            )?);
        }
        for part in node.items_of("allOf")? {
            let is_inherited = self.is_parent_of(part, node)?;
            all_of.push(self.translate(
                part,
                &Context {
                    is_inherited,
                    ..context.clone()
                },
            )?);
        }
        for keyword in ["then", "else"] {
            if let Some(branch) = node.get(keyword) {
                schema.insert(keyword.into(), self.translate(branch, &context)?);
            }
        }
        if !outer.is_inherited {
            all_of.extend(self.choices(node, &context)?);
        }

        if schema.is_empty() && all_of.len() == 1 {
            return self.with_null(node, all_of.swap_remove(0));
        }
        if !all_of.is_empty() {
            schema.insert("allOf".into(), all_of.into());
        }
        self.with_null(node, schema.into())
    }

    /// In 3.0, whatever stands beside `$ref` is ignored.
    fn ignores_siblings(&self, node: Node<'d>) -> bool {
        self.version == Version::V3_0 && node.get("$ref").is_some()
    }

    /// 3.0's `nullable`. People write it in 3.1 too, and beside `allOf` and `enum`, and mean it.
    fn with_null(&self, node: Node<'d>, schema: Value) -> Result<Value, OpenApiError> {
        if node.flag("nullable")? == Some(true) {
            return Ok(or_null(schema));
        }
        Ok(schema)
    }

    /// The keywords whose subschemas are about a value's fields and items.
    fn add_members(
        &mut self,
        node: Node<'d>,
        schema: &mut Map<String, Value>,
    ) -> Result<(), OpenApiError> {
        for keyword in SINGLE {
            let Some(one) = node.get(keyword) else {
                continue;
            };
            // PHP writes an empty object as an empty list.
            let list = one.value.as_array();
            if !list.is_some_and(|list| list.is_empty() || keyword == "items") {
                schema.insert(keyword.into(), self.fresh(one)?);
            }
        }

        // Before 2020-12, `prefixItems` was a list under `items`.
        let tuple = node.get("items").filter(|items| items.value.is_array());
        if let Some(first) = node.get("prefixItems").or(tuple) {
            let first = first.items()?.into_iter().map(|item| self.fresh(item));
            schema.insert("prefixItems".into(), first.collect::<Result<_, _>>()?);
        }
        if let Some(rest) = tuple.and(node.get("additionalItems")) {
            schema.insert("items".into(), self.fresh(rest)?);
        }

        for keyword in [
            "properties",
            "patternProperties",
            "dependentSchemas",
            "dependencies",
        ] {
            let mut named = Map::new();
            for (name, member) in node.members_of(keyword)? {
                let name = match keyword {
                    "patternProperties" => keywords::pattern(member, name, &mut self.patterns)?,
                    _ => name.to_owned(),
                };
                let member = match member.value {
                    Value::Array(_) if keyword == "dependencies" => keywords::names(member)?,
                    _ => self.fresh(member)?,
                };
                named.insert(name, member);
            }
            // Generators write `properties: {}` for an object that may hold anything.
            if !named.is_empty() {
                schema.insert(keyword.into(), named.into());
            }
        }
        Ok(())
    }

    /// A schema, and all that it always applies to the same value.
    pub fn parts_of(&self, node: Node<'d>) -> Result<Vec<Node<'d>>, OpenApiError> {
        let (mut pending, mut seen, mut parts) = (vec![node], Vec::new(), Vec::new());
        while let Some(part) = pending.pop() {
            if seen.iter().any(|&known| part.is(known)) {
                continue;
            }
            seen.push(part);

            pending.extend(part.target()?.map(|target| target.node));
            if !self.ignores_siblings(part) {
                pending.extend(part.items_of("allOf")?);
                parts.push(part);
            }
        }
        Ok(parts)
    }

    /// A request need not have these, even if they are `required`.
    pub fn read_only_fields(&self, node: Node<'d>) -> Result<BTreeSet<&'d str>, OpenApiError> {
        let mut names = BTreeSet::new();
        let may_require = ["required", "allOf", "oneOf", "anyOf"]
            .iter()
            .any(|key| node.get(key).is_some());
        if !may_require && (node.get("$ref").is_none() || node.get("properties").is_none()) {
            return Ok(names);
        }

        for part in self.parts_of(node)? {
            for (name, property) in part.members_of("properties")? {
                for part in self.parts_of(property)? {
                    if part.flag("readOnly")? == Some(true) {
                        names.insert(name);
                    }
                }
            }
        }
        Ok(names)
    }
}

/// Unlike `anyOf`, this leaves one alternative to say what is wrong with a value that is not null.
pub fn or_null(schema: Value) -> Value {
    json!({ "if": { "type": "null" }, "else": schema })
}

//! Builds a schema's [`Graph`]. All that differs between drafts is settled here.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ptr;
use std::sync::Arc;

use referencing::{Draft, Registry, Resolved, Resolver};
use serde_json::{Map, Value, json};

use super::document::draft_of;
use super::error::SchemaError;
use super::formats;
use super::graph::{Assertions, Conditional, Contains, Graph, Node, NodeId, Types, add_new};
use super::instance::Validator;
use crate::base::json::within;
use crate::config::members;

const MAX_NODES: usize = 200_000;

/// The base that `jsonschema` gives a schema with no `$id`.
const BASE_URI: &str = "json-schema:///";

/// `$recursiveAnchor` works as a dynamic anchor with no name.
const RECURSIVE_ANCHOR: &str = "";

/// The dynamic anchor of the drafts' own meta-schemas, to which a schema may refer.
const META_ANCHOR: &str = "meta";

const NUMBER_RULES: [&str; 5] = [
    "minimum",
    "maximum",
    "exclusiveMinimum",
    "exclusiveMaximum",
    "multipleOf",
];

const OTHER_ASSERTIONS: [&str; 16] = [
    "type",
    "enum",
    "const",
    "format",
    "pattern",
    "minLength",
    "maxLength",
    "contentEncoding",
    "contentMediaType",
    "minItems",
    "maxItems",
    "uniqueItems",
    "minProperties",
    "maxProperties",
    "required",
    "dependentRequired",
];

pub fn graph(root: &Value) -> Result<Graph, SchemaError> {
    let draft = draft_of(root, Draft::default())?;
    let registry = Registry::new()
        .draft(draft)
        .retrieve_known_draft_meta_schemas(true)
        .add(BASE_URI, draft.create_resource_ref(root))?
        .prepare()?;
    let resolver = registry.resolver(referencing::uri::from_str(BASE_URI)?);

    let mut compiler = Compiler::default();
    compiler
        .anchor_names
        .extend([RECURSIVE_ANCHOR, META_ANCHOR]);
    for schema in within(root) {
        compiler
            .anchor_names
            .extend(schema["$dynamicAnchor"].as_str());
    }
    compiler.enter(resolver.lookup("#")?.into(), &Scope::new())?;

    // Compiling one subschema finds more, so this goes on until it has caught up.
    let mut nodes = Vec::new();
    while let Some((at, scope)) = compiler.found.get(nodes.len()).cloned() {
        nodes.push(compiler.node(&at, &scope)?);
    }

    for id in 0..nodes.len() {
        nodes[id].possible = possible_in_place(&nodes, id);
    }
    Ok(Graph(nodes))
}

/// A subschema's JSON, with what is needed to read it.
#[derive(Clone)]
struct Located<'r> {
    schema: &'r Value,
    resolver: Resolver<'r>,
    draft: Draft,
}

impl<'r> Located<'r> {
    /// A keyword's value, if this draft has the keyword.
    fn get(&self, keyword: &str) -> Option<&'r Value> {
        let value = self.schema.get(keyword)?;
        self.draft.is_known_keyword(keyword).then_some(value)
    }

    fn declares(&self, anchor: &str) -> bool {
        if anchor == RECURSIVE_ANCHOR {
            self.schema["$recursiveAnchor"] == true
        } else {
            self.schema["$dynamicAnchor"] == anchor
        }
    }
}

impl<'r> From<Resolved<'r>> for Located<'r> {
    fn from(resolved: Resolved<'r>) -> Self {
        let (schema, resolver, draft) = resolved.into_inner();
        Self {
            schema,
            resolver,
            draft,
        }
    }
}

/// The outermost dynamic anchor of each name on the way to a subschema (Core 2020-12 §8.2.3.2).
type Scope<'r> = BTreeMap<&'r str, Located<'r>>;

/// A subschema is compiled once for each meaning that its dynamic references can have.
#[derive(PartialEq, Eq, Hash)]
struct NodeKey {
    schema: *const Value,
    anchors: Vec<*const Value>,
}

#[derive(Default)]
struct Compiler<'r> {
    anchor_names: BTreeSet<&'r str>,
    /// By [`NodeId`].
    found: Vec<(Located<'r>, Scope<'r>)>,
    ids: HashMap<NodeKey, NodeId>,
    /// By draft and JSON, since most subschemas assert what some other does.
    validators: HashMap<(Draft, String), Arc<Validator>>,
}

impl<'r> Compiler<'r> {
    /// The id of a subschema, which is queued if it is new.
    fn enter(&mut self, mut at: Located<'r>, outer: &Scope<'r>) -> Result<NodeId, SchemaError> {
        at.draft = draft_of(at.schema, at.draft)?;

        let mut scope = outer.clone();
        for &name in &self.anchor_names {
            if !scope.contains_key(name)
                && let Ok(anchor) = at.resolver.lookup(&format!("#{name}")).map(Located::from)
                && anchor.declares(name)
            {
                scope.insert(name, anchor);
            }
        }

        let key = NodeKey {
            schema: ptr::from_ref(at.schema),
            anchors: scope
                .values()
                .map(|anchor| ptr::from_ref(anchor.schema))
                .collect(),
        };
        let next = self.found.len();
        let id = *self.ids.entry(key).or_insert(next);
        if id == MAX_NODES {
            return Err(SchemaError::TooLarge(MAX_NODES));
        }
        if id == next {
            self.found.push((at, scope));
        }
        Ok(id)
    }

    fn node(&mut self, at: &Located<'r>, scope: &Scope<'r>) -> Result<Node, SchemaError> {
        let mut node = Node::default();
        if at.schema == false {
            node.assertions = Assertions::Never;
            return Ok(node);
        }

        let mut reader = Reader {
            compiler: self,
            at,
            scope,
        };
        reader.references(&mut node)?;

        // Up to draft 7, whatever stands beside `$ref` is ignored (draft-07 Core §8.3).
        if at.draft <= Draft::Draft7 && at.get("$ref").is_some() {
            return Ok(node);
        }

        reader.assertions(&mut node)?;
        reader.in_place(&mut node)?;
        reader.fields(&mut node)?;
        reader.items(&mut node)?;
        Ok(node)
    }

    fn validator(&mut self, draft: Draft, keywords: Value) -> Result<Arc<Validator>, SchemaError> {
        let key = (draft, keywords.to_string());
        if let Some(known) = self.validators.get(&key) {
            return Ok(known.clone());
        }

        // Behind a reference, the keywords are not held to the meta-schema. Neither are those of
        // the whole schema that stand in a place such as `#/components/schemas`.
        let schema = json!({ "$ref": "#/keywords", "keywords": keywords });
        let validator = Arc::new(formats::options().with_draft(draft).build(&schema)?);
        self.validators.insert(key, validator.clone());
        Ok(validator)
    }
}

/// Reads the keywords of one subschema into its [`Node`].
struct Reader<'c, 'r> {
    compiler: &'c mut Compiler<'r>,
    at: &'c Located<'r>,
    scope: &'c Scope<'r>,
}

impl<'r> Reader<'_, 'r> {
    fn references(&mut self, node: &mut Node) -> Result<(), SchemaError> {
        for keyword in ["$ref", "$dynamicRef", "$recursiveRef"] {
            let Some(reference) = self.at.get(keyword).and_then(Value::as_str) else {
                continue;
            };
            if keyword == "$recursiveRef" && self.at.draft != Draft::Draft201909 {
                continue;
            }
            let mut target = Located::from(self.at.resolver.lookup(reference)?);

            let fragment = reference.rsplit_once('#').unwrap_or_default().1;
            if keyword != "$ref"
                && target.declares(fragment)
                && let Some(outermost) = self.scope.get(fragment)
            {
                target = outermost.clone();
            }
            node.all_of.push(self.compiler.enter(target, self.scope)?);
        }
        Ok(())
    }

    fn assertions(&mut self, node: &mut Node) -> Result<(), SchemaError> {
        let mut keywords = Map::new();
        for keyword in OTHER_ASSERTIONS.into_iter().chain(NUMBER_RULES) {
            if let Some(value) = self.at.schema.get(keyword) {
                keywords.insert(keyword.into(), value.clone());
            }
        }

        // `dependencies` holds both lists of names, which assert, and subschemas.
        if let Some(Value::Object(dependencies)) = self.at.get("dependencies") {
            let mut lists = dependencies.clone();
            lists.retain(|_, dependency| dependency.is_array());
            keywords.insert("dependencies".into(), lists.into());
        }

        if !keywords.is_empty() {
            let validator = self.compiler.validator(self.at.draft, keywords.into())?;
            node.assertions = Assertions::Some(validator);
        }

        let required = members(&self.at.schema["required"]).iter();
        node.required = required
            .filter_map(Value::as_str)
            .map(String::from)
            .collect();
        node.types = types(self.at.schema);
        node.is_tag = self.at.get("const").is_some() || self.at.get("enum").is_some();
        Ok(())
    }

    fn in_place(&mut self, node: &mut Node) -> Result<(), SchemaError> {
        node.all_of.extend(self.list("allOf")?);
        node.any_of = self.list("anyOf")?;
        node.one_of = self.list("oneOf")?;
        node.not = self.one("not")?;
        node.dependent = self.named("dependencies")?;
        node.dependent.extend(self.named("dependentSchemas")?);

        if let Some(condition) = self.one("if")? {
            node.conditional = Some(Conditional {
                condition,
                then: self.one("then")?,
                otherwise: self.one("else")?,
            });
        }
        Ok(())
    }

    fn fields(&mut self, node: &mut Node) -> Result<(), SchemaError> {
        node.lists_fields =
            self.at.get("properties").is_some() || self.at.get("patternProperties").is_some();
        node.properties = self.named("properties")?.into_iter().collect();
        node.additional_properties = self.one("additionalProperties")?;
        node.unevaluated_properties = self.one("unevaluatedProperties")?;
        node.property_names = self.one("propertyNames")?;

        for (pattern, schema) in self.named("patternProperties")? {
            let pattern = self
                .compiler
                .validator(self.at.draft, json!({ "pattern": pattern }))?;
            node.patterns.push((pattern, schema));
        }
        Ok(())
    }

    fn items(&mut self, node: &mut Node) -> Result<(), SchemaError> {
        if self.at.schema["items"].is_array() {
            node.first_items = self.list("items")?;
            node.other_items = self.one("additionalItems")?;
        } else {
            node.first_items = self.list("prefixItems")?;
            node.other_items = self.one("items")?;
        }
        node.unevaluated_items = self.one("unevaluatedItems")?;

        if let Some(schema) = self.one("contains")? {
            // A count may be written as `2.0`.
            let bound = |keyword| Some(self.at.get(keyword)?.as_f64()? as usize);
            let least = bound("minContains").unwrap_or(1);
            let most = bound("maxContains").unwrap_or(usize::MAX);
            node.contains = Some(Contains {
                schema,
                count: least..=most,
            });
        }
        Ok(())
    }

    fn one(&mut self, keyword: &str) -> Result<Option<NodeId>, SchemaError> {
        self.at
            .get(keyword)
            .map(|schema| self.child(schema))
            .transpose()
    }

    fn list(&mut self, keyword: &str) -> Result<Vec<NodeId>, SchemaError> {
        match self.at.get(keyword) {
            Some(Value::Array(schemas)) => {
                schemas.iter().map(|schema| self.child(schema)).collect()
            }
            _ => Ok(Vec::new()),
        }
    }

    fn named(&mut self, keyword: &str) -> Result<Vec<(String, NodeId)>, SchemaError> {
        let mut named = Vec::new();
        if let Some(Value::Object(schemas)) = self.at.get(keyword) {
            for (name, schema) in schemas.iter().filter(|(_, schema)| !schema.is_array()) {
                named.push((name.clone(), self.child(schema)?));
            }
        }
        Ok(named)
    }

    fn child(&mut self, schema: &'r Value) -> Result<NodeId, SchemaError> {
        let draft = draft_of(schema, self.at.draft)?;
        let resolver = self
            .at
            .resolver
            .in_subresource(draft.create_resource_ref(schema))?;
        self.compiler.enter(
            Located {
                schema,
                resolver,
                draft,
            },
            self.scope,
        )
    }
}

fn types(schema: &Value) -> Types {
    let lists = |name: &str| members(&schema["type"]).iter().any(|wanted| wanted == name);
    let asks_for = |name: &str, is_one: fn(&Value) -> bool| {
        lists(name) || members(&schema["enum"]).iter().any(is_one) || is_one(&schema["const"])
    };
    let is_bounded = NUMBER_RULES.iter().any(|rule| schema.get(rule).is_some());

    Types {
        string: asks_for("string", Value::is_string),
        number: is_bounded
            || asks_for("integer", Value::is_number)
            || asks_for("number", Value::is_number),
        boolean: asks_for("boolean", Value::is_boolean),
        array: asks_for("array", Value::is_array),
        object: asks_for("object", Value::is_object) || schema.get("properties").is_some(),
        null: lists("null"),
        whole: lists("integer"),
        fraction: lists("number"),
    }
}

fn possible_in_place(nodes: &[Node], start: NodeId) -> Vec<NodeId> {
    let mut possible = vec![start];
    let mut next = 0;
    while let Some(&id) = possible.get(next) {
        next += 1;
        let node = &nodes[id];

        for list in [&node.all_of, &node.any_of, &node.one_of] {
            add_new(&mut possible, list.iter().copied());
        }
        add_new(
            &mut possible,
            node.dependent.iter().map(|(_, schema)| *schema),
        );
        if let Some(conditional) = &node.conditional {
            add_new(&mut possible, [conditional.condition]);
            add_new(&mut possible, conditional.then);
            add_new(&mut possible, conditional.otherwise);
        }
    }
    possible
}

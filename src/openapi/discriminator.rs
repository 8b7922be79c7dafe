//! A schema's alternatives: `oneOf`, `anyOf`, and the `discriminator` that chooses one (§4.8.25).
//!
//! A backend builds the type that the tag names, so a value is held to that one schema, whichever
//! others it would also fit.

use std::collections::HashMap;
use std::ptr;

use serde_json::{Value, json};

use super::error::OpenApiError;
use super::keywords::is_unquoted_null;
use super::node::{Node, Target};
use super::schema::{Context, Translator, or_null};
use crate::config::members;

/// A tag's value, and the schema that it names.
type Case<'d> = (String, Target<'d>);

impl<'d> Translator<'d> {
    /// The schemas that say what `node`'s alternatives do. A value must pass them all.
    pub(super) fn choices(
        &mut self,
        node: Node<'d>,
        context: &Context<'d>,
    ) -> Result<Vec<Value>, OpenApiError> {
        let mut plain = Vec::new();
        let mut alternatives = Vec::new();
        for keyword in ["oneOf", "anyOf"] {
            let listed = node.items_of(keyword)?;
            let translated = listed.iter().map(|&one| match is_unquoted_null(one) {
                true => Ok(json!({ "type": "null" })),
                false => self.translate(one, context),
            });
            plain.extend(choice(keyword, translated.collect::<Result<_, _>>()?));
            alternatives.extend(listed);
        }

        match node
            .get("discriminator")
            .and_then(|rule| rule.text_of("propertyName"))
        {
            Some(tag) => self.by_tag(node, &tag, &alternatives, plain, context),
            None => Ok(plain),
        }
    }

    /// `plain` is what `alternatives` say with no discriminator.
    fn by_tag(
        &mut self,
        node: Node<'d>,
        tag: &str,
        alternatives: &[Node<'d>],
        plain: Vec<Value>,
        context: &Context<'d>,
    ) -> Result<Vec<Value>, OpenApiError> {
        let mut cases = self.mapping(node)?;
        // With no mapping and no alternatives, a document does not claim to name every tag.
        let mut names_every_tag = !cases.is_empty() || !alternatives.is_empty();

        let mut named = Vec::new();
        for alternative in alternatives {
            match alternative.target()? {
                Some(target) => named.push((implicit_name(&target.address), target)),
                None => names_every_tag = false,
            }
        }
        if alternatives.is_empty() {
            named.extend(
                self.heirs_of(node)
                    .iter()
                    .map(|(name, heir)| (name.to_string(), heir.clone())),
            );
        }

        // Alternatives that fix the tag's value can be told apart with no help.
        let mut fixed = Vec::new();
        for (name, target) in named {
            let own = self.fixed_tags(target.node, tag)?;
            let is_allowed = own.is_empty() || own.iter().any(|value| *value == name);
            if is_allowed && cases.iter().all(|(taken, _)| *taken != name) {
                cases.push((name, target));
            }
            fixed.extend(own);
        }

        let tagged = |values: &[Value]| json!({ "type": "object", "required": [tag], "properties": { tag: { "enum": values } } });
        let mut schemas = Vec::new();
        let mut known = Vec::new();
        for (value, target) in cases {
            let value = Value::from(value);
            if !target.node.is(node) {
                let chosen = self.refer(&target, context)?;
                schemas.push(json!({ "if": tagged(std::slice::from_ref(&value)), "then": chosen }));
            }
            known.push(value);
        }
        if known.is_empty() {
            return Ok(plain);
        }

        // A value with no tag may still fit an alternative that does not require one.
        let mut otherwise = plain;
        if self.all_require(alternatives, tag)? {
            otherwise.push(json!({ "required": [tag] }));
        }
        if names_every_tag {
            fixed.extend(known.iter().cloned());
            fixed.sort_by_cached_key(Value::to_string);
            fixed.dedup();
            otherwise.push(json!({ "properties": { tag: { "enum": fixed } } }));
        }
        if !otherwise.is_empty() {
            schemas.push(json!({ "if": tagged(&known), "else": { "allOf": otherwise } }));
        }
        Ok(schemas)
    }

    /// Whether there are alternatives, and each lists `tag` as `required`.
    fn all_require(&self, alternatives: &[Node<'d>], tag: &str) -> Result<bool, OpenApiError> {
        for &alternative in alternatives {
            let parts = self.parts_of(alternative)?;
            let mut required = parts
                .iter()
                .flat_map(|part| members(&part.value["required"]));
            if !required.any(|name| name == tag)
                || self.read_only_fields(alternative)?.contains(tag)
            {
                return Ok(false);
            }
        }
        Ok(!alternatives.is_empty())
    }

    /// Each value of `mapping` is the name of a schema, or a reference.
    fn mapping(&self, node: Node<'d>) -> Result<Vec<Case<'d>>, OpenApiError> {
        let Some(rule) = node.get("discriminator") else {
            return Ok(Vec::new());
        };

        let mut cases = Vec::new();
        for (value, target) in rule.members_of("mapping")? {
            let name = target.text()?;
            let target = match self.root.value["components"]["schemas"].get(&name) {
                Some(_) => self.root.lookup(&component(&name))?,
                None => target.follow()?,
            };
            cases.push((value.to_owned(), target));
        }
        Ok(cases)
    }

    /// The values that a schema's `const` or `enum` allows its tag.
    fn fixed_tags(&self, schema: Node<'d>, tag: &str) -> Result<Vec<Value>, OpenApiError> {
        let mut values = Vec::new();
        for part in self.parts_of(schema)? {
            let Some(property) = part.get("properties").and_then(|all| all.get(tag)) else {
                continue;
            };
            for part in self.parts_of(property)? {
                let listed = part.get("const").or(part.get("enum"));
                values.extend(listed.iter().flat_map(|list| members(list.value)).cloned());
            }
        }
        Ok(values)
    }

    fn heirs_of(&self, parent: Node<'d>) -> &[(&'d str, Target<'d>)] {
        self.heirs
            .get(&ptr::from_ref(parent.value))
            .map_or(&[], Vec::as_slice)
    }

    /// Whether `part`, in the `allOf` of `child`, is a schema whose discriminator may choose `child`.
    pub(super) fn is_parent_of(
        &self,
        part: Node<'d>,
        child: Node<'d>,
    ) -> Result<bool, OpenApiError> {
        let Some(Target { node: parent, .. }) = part.target()? else {
            return Ok(false);
        };
        if parent.get("discriminator").is_none() {
            return Ok(false);
        }

        let mut children =
            Vec::from_iter(self.mapping(parent)?.into_iter().map(|(_, target)| target));
        let alternatives = [parent.items_of("oneOf")?, parent.items_of("anyOf")?].concat();
        if alternatives.is_empty() {
            children.extend(self.heirs_of(parent).iter().map(|(_, heir)| heir.clone()));
        }
        for alternative in alternatives {
            children.extend(alternative.target()?);
        }
        Ok(children.iter().any(|target| target.node.is(child)))
    }
}

/// For each schema that has a discriminator: itself, and the components that extend it by `allOf`,
/// however indirectly. A component that cannot be read is an error only once it is used.
pub fn heirs(root: Node<'_>) -> HashMap<*const Value, Vec<(&str, Target<'_>)>> {
    let components = root
        .get("components")
        .and_then(|all| all.members_of("schemas").ok());

    let mut heirs = HashMap::<_, Vec<_>>::new();
    for (name, schema) in components.unwrap_or_default() {
        let (Ok(mut heir), Some(schema)) =
            (root.lookup(&component(name)), schema.resolved_if_possible())
        else {
            continue;
        };
        heir.node = schema;

        let mut line = vec![schema];
        let mut next = 0;
        while let Some(&ancestor) = line.get(next) {
            next += 1;
            if ancestor.get("discriminator").is_some() {
                heirs
                    .entry(ptr::from_ref(ancestor.value))
                    .or_default()
                    .push((name, heir.clone()));
            }
            for part in ancestor.items_of("allOf").unwrap_or_default() {
                if let Some(parent) = part.resolved_if_possible()
                    && !line.iter().any(|known| known.is(parent))
                {
                    line.push(parent);
                }
            }
        }
    }
    heirs
}

fn component(name: &str) -> String {
    let token = name
        .replace('~', "~0")
        .replace('/', "~1")
        .replace('%', "%25");
    format!("#/components/schemas/{token}")
}

/// The `Cat` of `#/components/schemas/Cat`, or of `pets/Cat.yaml#`.
fn implicit_name(address: &str) -> String {
    let last = address.rsplit('/').next().unwrap_or(address);
    let stem = last
        .strip_suffix('#')
        .and_then(|file| file.rsplit_once('.'));
    stem.map_or(last, |(stem, _)| stem).to_owned()
}

fn choice(keyword: &str, mut alternatives: Vec<Value>) -> Option<Value> {
    let null = json!({ "type": "null" });
    match &alternatives[..] {
        [] => None,
        [_] => alternatives.pop(),
        // How 3.1 writes an optional value.
        [_, last] if keyword == "anyOf" && *last == null => {
            Some(or_null(alternatives.swap_remove(0)))
        }
        _ => Some(json!({ keyword: alternatives })),
    }
}

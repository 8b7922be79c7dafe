//! A schema as a graph of subschemas, with its references resolved and its draft's spelling gone.

use std::ops::{Index, RangeInclusive};
use std::sync::Arc;

use foldhash::HashMap;

use super::instance::{Instance, Validator};

/// A subschema's position in its [`Graph`].
pub type NodeId = usize;

pub const ROOT: NodeId = 0;

/// Every subschema that the root can reach. It has cycles where the schema is recursive.
pub struct Graph(pub Vec<Node>);

impl Index<NodeId> for Graph {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.0[id]
    }
}

impl Graph {
    /// `schemas`, and all that they might apply to the same value.
    pub fn possible(&self, schemas: &[NodeId]) -> Vec<NodeId> {
        let mut possible = Vec::new();
        for &id in schemas {
            add_new(&mut possible, self[id].possible.iter().copied());
        }
        possible
    }

    /// Which branch applies depends on a value's type, so every branch has a say.
    pub fn types(&self, schemas: &[NodeId]) -> Types {
        let mut all = Types::default();
        for &id in schemas.iter().flat_map(|&id| &self[id].possible) {
            let own = self[id].types;
            all.string |= own.string;
            all.number |= own.number;
            all.boolean |= own.boolean;
            all.array |= own.array;
            all.whole |= own.whole;
            all.fraction |= own.fraction;
            all.object |= own.object;
            all.null |= own.null;
        }
        all
    }
}

/// One subschema. The sections cited are those of JSON Schema Core 2020-12.
#[derive(Default)]
pub struct Node {
    pub assertions: Assertions,
    pub required: Vec<String>,
    pub types: Types,
    /// Whether it has `const` or `enum`, as the field that tells alternatives apart does.
    pub is_tag: bool,

    // Applied to the value itself (§10.2).
    /// `allOf`, and the target of each kind of reference.
    pub all_of: Vec<NodeId>,
    pub any_of: Vec<NodeId>,
    pub one_of: Vec<NodeId>,
    pub not: Option<NodeId>,
    pub conditional: Option<Conditional>,
    /// Each applies if the object has the field.
    pub dependent: Vec<(String, NodeId)>,
    /// Itself, and all that it might apply to the same value, `not` aside.
    pub possible: Vec<NodeId>,

    // Applied to an object's fields (§10.3.2, §11.3).
    /// Whether it has `properties` or `patternProperties`, even an empty one.
    pub lists_fields: bool,
    pub properties: HashMap<String, NodeId>,
    pub patterns: Vec<(Arc<Validator>, NodeId)>,
    pub additional_properties: Option<NodeId>,
    pub unevaluated_properties: Option<NodeId>,
    pub property_names: Option<NodeId>,

    // Applied to a list's items (§10.3.1, §11.2).
    pub first_items: Vec<NodeId>,
    pub other_items: Option<NodeId>,
    pub contains: Option<Contains>,
    pub unevaluated_items: Option<NodeId>,
}

/// The keywords of a subschema that hold no other subschema, such as `type` and `minimum`.
#[derive(Default)]
pub enum Assertions {
    #[default]
    None,
    /// The schema `false`.
    Never,
    Some(Arc<Validator>),
}

/// The types that a subschema asks for, by `type`, `enum`, `const` or a bound on a number.
#[derive(Clone, Copy, Default)]
pub struct Types {
    pub string: bool,
    pub number: bool,
    pub boolean: bool,
    pub array: bool,
    /// Whether `type` lists "integer", and whether it lists "number".
    pub whole: bool,
    pub fraction: bool,
    pub object: bool,
    pub null: bool,
}

impl Types {
    /// Whether it asks for none in particular.
    pub fn are_any(self) -> bool {
        !(self.string || self.number || self.boolean || self.array || self.object)
    }

    pub fn allow_scalar(self) -> bool {
        self.string || self.number || self.boolean || self.null || self.are_any()
    }
}

/// `if`, `then` and `else`.
pub struct Conditional {
    pub condition: NodeId,
    pub then: Option<NodeId>,
    pub otherwise: Option<NodeId>,
}

/// `contains`, with `minContains` and `maxContains`.
pub struct Contains {
    pub schema: NodeId,
    pub count: RangeInclusive<usize>,
}

impl Assertions {
    pub fn hold_for(&self, value: Instance<'_>) -> bool {
        match self {
            Self::None => true,
            Self::Never => false,
            Self::Some(assertions) => assertions.is_valid(value),
        }
    }
}

impl Node {
    /// Whether it applies any subschema to the value itself.
    pub fn applies_in_place(&self) -> bool {
        !(self.all_of.is_empty() && self.any_of.is_empty() && self.one_of.is_empty())
            || self.not.is_some()
            || self.conditional.is_some()
            || !self.dependent.is_empty()
    }

    /// Adds what `properties`, `patternProperties` and `additionalProperties` apply to a field.
    pub fn add_field_schemas(&self, name: &str, schemas: &mut Vec<NodeId>) {
        let before = schemas.len();
        schemas.extend(self.properties.get(name));

        for (pattern, schema) in &self.patterns {
            if Instance::with_text(name, |name| pattern.is_valid(name)) {
                schemas.push(*schema);
            }
        }

        if schemas.len() == before {
            schemas.extend(self.additional_properties);
        }
    }

    /// What applies to an item by its position.
    pub fn item_schema(&self, index: usize) -> Option<NodeId> {
        self.first_items.get(index).copied().or(self.other_items)
    }
}

/// Adds to a short list those that it does not have yet.
pub fn add_new(list: &mut Vec<NodeId>, more: impl IntoIterator<Item = NodeId>) {
    for id in more {
        if !list.contains(&id) {
            list.push(id);
        }
    }
}

//! Which subschemas a value passes, and so which of them apply to it and to its members.
//!
//! `jsonschema` tells this only as a list of every annotation, whose size a client controls.
//! Asking it about each branch in turn would read a deep body once for every level. So the
//! applicators are followed here, with costly verdicts remembered, and the crate judges the rest.

use foldhash::HashMap;
use jsonschema::json::{Node as _, Object};

use super::graph::{Graph, Node, NodeId, add_new};
use super::instance::{Fields, Instance, Items};

/// How many subschemas may be open at once: eight for each level of the deepest body.
const MAX_DEPTH: usize = 1024;

/// A verdict that took fewer steps is worked out again, so that the cache stays small.
const WORTH_REMEMBERING: usize = 32;

/// About 3 MiB of them.
const MAX_VERDICTS: usize = 100_000;

/// A subschema, and the address of the value that it is asked about.
type Question = (NodeId, usize);

/// Answers questions about one value and what it holds, in time linear in that value's size.
pub struct Evaluator<'g> {
    pub graph: &'g Graph,
    verdicts: HashMap<Question, bool>,
    open: Vec<Question>,
    steps: usize,
    worth_remembering: usize,
    gave_up: bool,
}

/// A subschema that applies to a value, ready to be asked about the value's members.
pub struct Applied<'g> {
    pub node: &'g Node,
    /// If it has `unevaluatedProperties` or `unevaluatedItems`: all else that it applies in place.
    beneath: Vec<NodeId>,
}

impl<'g> Evaluator<'g> {
    pub fn new(graph: &'g Graph) -> Self {
        Self {
            graph,
            verdicts: HashMap::default(),
            open: Vec::new(),
            steps: 0,
            worth_remembering: WORTH_REMEMBERING,
            gave_up: false,
        }
    }

    /// Whether [`MAX_DEPTH`] was reached, after which no answer is to be trusted.
    pub fn gave_up(&self) -> bool {
        self.gave_up
    }

    pub fn passes(&mut self, id: NodeId, value: Instance<'_>) -> bool {
        self.steps += 1;

        // Most questions lead to no other, and need no record.
        let node = &self.graph[id];
        let is_last = !value.has_members() && !node.applies_in_place();
        if is_last && self.open.len() < MAX_DEPTH && !self.gave_up {
            return node.assertions.hold_for(value);
        }
        self.passes_with_all_applied(id, value)
    }

    fn passes_with_all_applied(&mut self, id: NodeId, value: Instance<'_>) -> bool {
        let question = (id, value.address());
        if let Some(&verdict) = self.verdicts.get(&question) {
            return verdict;
        }

        // A subschema that leads back to itself on the same value adds nothing.
        let mut on_this_value = self
            .open
            .iter()
            .rev()
            .take_while(|open| open.1 == question.1);
        if on_this_value.any(|open| open.0 == id) {
            return true;
        }

        self.gave_up |= self.open.len() >= MAX_DEPTH;
        if self.gave_up {
            return false;
        }

        let steps_before = self.steps;
        self.open.push(question);
        let verdict = self.passes_in_place(id, value) && self.members_pass(id, value);
        self.open.pop();

        if self.steps - steps_before >= self.worth_remembering {
            self.remember(question, verdict);
            self.steps = steps_before;
        }
        verdict
    }

    /// A full cache starts again with only costlier verdicts, so it seldom fills twice.
    fn remember(&mut self, question: Question, verdict: bool) {
        if self.verdicts.len() >= MAX_VERDICTS {
            self.verdicts.clear();
            self.worth_remembering *= 4;
        }
        self.verdicts.insert(question, verdict);
    }

    fn passes_in_place(&mut self, id: NodeId, value: Instance<'_>) -> bool {
        let node = &self.graph[id];
        if !node.assertions.hold_for(value) {
            return false;
        }
        if !node.applies_in_place() {
            return true;
        }

        let by_condition = self.demanded_by_condition(node, value);
        let mut demanded = node.all_of.iter().chain(&by_condition);
        demanded.all(|&schema| self.passes(schema, value))
            && (node.any_of.is_empty() || self.count_passing(&node.any_of, value) > 0)
            && (node.one_of.is_empty() || self.count_passing(&node.one_of, value) == 1)
            && node.not.is_none_or(|schema| !self.passes(schema, value))
    }

    fn members_pass(&mut self, id: NodeId, value: Instance<'_>) -> bool {
        if let Some(fields) = value.as_object() {
            let applied = [self.apply(id, value)];
            self.fields_pass(&applied, fields)
        } else if let Some(items) = value.as_array() {
            let applied = [self.apply(id, value)];
            self.items_pass(&applied, items.clone()) && self.contains_enough(applied[0].node, items)
        } else {
            true
        }
    }

    fn fields_pass(&mut self, applied: &[Applied<'g>; 1], fields: Fields<'_>) -> bool {
        let node = applied[0].node;
        // Then no field has more than one subschema, and no list of them is needed.
        let goes_by_name = node.patterns.is_empty() && node.unevaluated_properties.is_none();

        fields.members().all(|(name, field)| {
            if !self.allows_name(applied, name) {
                return false;
            }
            if goes_by_name {
                let schema = node.properties.get(name).copied();
                let schema = schema.or(node.additional_properties);
                return schema.is_none_or(|schema| self.passes(schema, field));
            }
            let schemas = self.field_schemas(applied, name);
            schemas.iter().all(|&schema| self.passes(schema, field))
        })
    }

    fn items_pass(&mut self, applied: &[Applied<'g>; 1], items: Items<'_>) -> bool {
        items.enumerate().all(|(index, item)| {
            if let Some(schema) = applied[0].node.item_schema(index) {
                return self.passes(schema, item);
            }
            let schemas = self.item_schemas(applied, index, item);
            schemas.iter().all(|&schema| self.passes(schema, item))
        })
    }

    /// Whether `propertyNames` allows a field's name.
    pub fn allows_name(&mut self, applied: &[Applied<'g>], name: &str) -> bool {
        self.steps += 1;
        let mut schemas = applied.iter().filter_map(|one| one.node.property_names);

        // Verdicts are kept by address, and this value's is soon reused: it needs its own cache.
        schemas.all(|schema| {
            let mut evaluator = Self::new(self.graph);
            let verdict = Instance::with_text(name, |name| evaluator.passes(schema, name));
            self.gave_up |= evaluator.gave_up;
            verdict
        })
    }

    pub fn contains_enough(&mut self, node: &Node, items: Items<'_>) -> bool {
        let Some(contains) = &node.contains else {
            return true;
        };
        let matching = items.filter(|&item| self.passes(contains.schema, item));
        contains.count.contains(&matching.count())
    }

    pub fn count_passing(&mut self, alternatives: &[NodeId], value: Instance<'_>) -> usize {
        let passes = |schema: &&NodeId| self.passes(**schema, value);
        alternatives.iter().filter(passes).count()
    }

    /// The alternatives that `value` passes.
    fn passing(&mut self, alternatives: &[NodeId], value: Instance<'_>) -> Vec<NodeId> {
        let mut passing = Vec::new();
        for &schema in alternatives {
            if self.passes(schema, value) {
                passing.push(schema);
            }
        }
        passing
    }

    /// The subschemas that `node` demands of the value itself, with no alternative.
    pub fn demanded(&mut self, node: &Node, value: Instance<'_>) -> Vec<NodeId> {
        [&node.all_of[..], &self.demanded_by_condition(node, value)].concat()
    }

    fn demanded_by_condition(&mut self, node: &Node, value: Instance<'_>) -> Vec<NodeId> {
        let mut demanded = Vec::new();
        for (name, schema) in &node.dependent {
            if value.field(name).is_some() {
                demanded.push(*schema);
            }
        }

        if let Some(conditional) = &node.conditional {
            if self.passes(conditional.condition, value) {
                demanded.push(conditional.condition);
                demanded.extend(conditional.then);
            } else {
                demanded.extend(conditional.otherwise);
            }
        }
        demanded
    }

    /// `schemas`, and all that they apply to the value itself.
    ///
    /// An alternative that fails does not apply (Core 2020-12 §7.7.1.2). Where every one fails
    /// the value is invalid anyway, and all count, so that their fields are not called unknown.
    pub fn applying(&mut self, schemas: &[NodeId], value: Instance<'_>) -> Vec<NodeId> {
        let mut applying = schemas.to_vec();
        let mut next = 0;
        while let Some(&id) = applying.get(next) {
            next += 1;
            let node = &self.graph[id];
            if !node.applies_in_place() {
                continue;
            }
            add_new(&mut applying, self.demanded(node, value));

            for alternatives in [&node.any_of, &node.one_of] {
                let passing = self.passing(alternatives, value);
                if passing.is_empty() {
                    add_new(&mut applying, alternatives.iter().copied());
                } else {
                    add_new(&mut applying, passing);
                }
            }
        }
        applying
    }

    pub fn apply(&mut self, id: NodeId, value: Instance<'_>) -> Applied<'g> {
        let node = &self.graph[id];
        let mut beneath = Vec::new();
        if node.unevaluated_properties.is_some() || node.unevaluated_items.is_some() {
            beneath = self.applying(&[id], value).split_off(1);
        }
        Applied { node, beneath }
    }

    /// The subschemas that an object's field must pass.
    pub fn field_schemas(&self, applied: &[Applied<'g>], name: &str) -> Vec<NodeId> {
        let evaluates = |&id: &NodeId| {
            let mut schemas = Vec::new();
            self.graph[id].add_field_schemas(name, &mut schemas);
            !schemas.is_empty() || self.graph[id].unevaluated_properties.is_some()
        };

        let mut schemas = Vec::new();
        for Applied { node, beneath } in applied {
            let before = schemas.len();
            node.add_field_schemas(name, &mut schemas);
            if schemas.len() == before && !beneath.iter().any(evaluates) {
                schemas.extend(node.unevaluated_properties);
            }
        }

        schemas.sort_unstable();
        schemas.dedup();
        schemas
    }

    /// The subschemas that a list's item must pass.
    pub fn item_schemas(
        &mut self,
        applied: &[Applied<'g>],
        index: usize,
        item: Instance<'_>,
    ) -> Vec<NodeId> {
        self.steps += 1;
        let graph = self.graph;

        let mut schemas = Vec::new();
        for Applied { node, beneath } in applied {
            if let Some(schema) = node.item_schema(index) {
                add_new(&mut schemas, [schema]);
            } else if let Some(schema) = node.unevaluated_items {
                let is_evaluated = self.matched_by_contains(node, item).is_some()
                    || beneath.iter().map(|&id| &graph[id]).any(|inner| {
                        inner.item_schema(index).is_some()
                            || inner.unevaluated_items.is_some()
                            || self.matched_by_contains(inner, item).is_some()
                    });
                if !is_evaluated {
                    add_new(&mut schemas, [schema]);
                }
            }
        }
        schemas
    }

    /// The subschema of `contains`, if the item passes it.
    pub fn matched_by_contains(&mut self, node: &Node, item: Instance<'_>) -> Option<NodeId> {
        let schema = node.contains.as_ref()?.schema;
        self.passes(schema, item).then_some(schema)
    }
}

//! `refuse_unknown`: a field is known if some subschema that applies to its object names it.
//!
//! The schema is never rewritten, so `not`, `if` and `oneOf` decide what they always do.

use jsonschema::json::{Node, Object};

use super::evaluate::{Applied, Evaluator};
use super::fields::{FailingFields, Place};
use super::graph::{Graph, NodeId, add_new};
use super::instance::Instance;

/// Names each unknown field in `value`, at any depth. `schemas` are those that reach it.
pub fn name(
    evaluator: &mut Evaluator<'_>,
    schemas: &[NodeId],
    value: Instance<'_>,
    place: &Place<'_>,
    fields: &mut FailingFields,
) {
    if schemas.is_empty() || !value.has_members() {
        return;
    }
    let applying = evaluator.applying(schemas, value);
    let applied: Vec<_> = applying
        .into_iter()
        .map(|id| evaluator.apply(id, value))
        .collect();

    if let Some(object) = value.as_object() {
        let is_closed = lists_fields(evaluator.graph, schemas);
        for (key, field) in object.members() {
            if fields.is_full() {
                return;
            }
            // Most fields are plainly known, and hold no others.
            let is_listed = |one: &Applied<'_>| one.node.properties.contains_key(key);
            if !field.has_members() && (!is_closed || applied.iter().any(is_listed)) {
                continue;
            }

            let place = Place::Field(place, key);
            let own = evaluator.field_schemas(&applied, key);

            if is_closed && own.is_empty() && !is_required(&applied, key) {
                fields.add(&place, "is not allowed");
            }
            name(evaluator, &own, field, &place, fields);
        }
    }

    if let Some(items) = value.as_array() {
        for (index, item) in items.enumerate() {
            if fields.is_full() {
                return;
            }
            let mut own = evaluator.item_schemas(&applied, index, item);
            for one in &applied {
                add_new(&mut own, evaluator.matched_by_contains(one.node, item));
            }
            name(evaluator, &own, item, &Place::Item(place, index), fields);
        }
    }
}

/// Whether an object is more than free-form. Branches that fail count here, or a client could
/// open an object by failing each branch that lists fields.
fn lists_fields(graph: &Graph, schemas: &[NodeId]) -> bool {
    let mut possible = schemas.iter().flat_map(|&id| &graph[id].possible);
    possible.any(|&id| graph[id].lists_fields)
}

fn is_required(applied: &[Applied<'_>], key: &str) -> bool {
    let mut required = applied.iter().flat_map(|one| &one.node.required);
    required.any(|name| name == key)
}

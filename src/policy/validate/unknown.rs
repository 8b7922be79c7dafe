//! `refuse_unknown`: a field is known if some subschema that applies to its object names it.
//!
//! The schema is never rewritten, so `not`, `if` and `oneOf` decide what they always do.

use serde_json::Value;

use super::evaluate::{Applied, Evaluator};
use super::fields::{FailingFields, Place};
use super::graph::{Graph, NodeId, add_new};

/// Names each unknown field in `value`, at any depth. `schemas` are those that reach it.
pub fn name(
    evaluator: &mut Evaluator<'_>,
    schemas: &[NodeId],
    value: &Value,
    place: &Place<'_>,
    fields: &mut FailingFields,
) {
    if schemas.is_empty() || !(value.is_object() || value.is_array()) {
        return;
    }
    let applying = evaluator.applying(schemas, value);
    let applied: Vec<_> = applying
        .into_iter()
        .map(|id| evaluator.apply(id, value))
        .collect();

    if let Value::Object(object) = value {
        let is_closed = lists_fields(evaluator.graph, schemas);
        for (key, field) in object {
            if fields.is_full() {
                return;
            }
            let place = Place::Field(place, key);
            let own = evaluator.field_schemas(&applied, key);

            if is_closed && own.is_empty() && !is_required(&applied, key) {
                fields.add(&place, "is not allowed");
            }
            name(evaluator, &own, field, &place, fields);
        }
    }

    if let Value::Array(items) = value {
        for (index, item) in items.iter().enumerate() {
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

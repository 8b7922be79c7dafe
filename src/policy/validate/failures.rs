//! Names the fields that make a value invalid.
//!
//! `jsonschema` builds every error before it returns the first, and under a recursive `anyOf`
//! each level doubles them. This walk visits each value once, and stops when it has enough.

use jsonschema::error::ValidationErrorKind;
use jsonschema::json::{Node as _, Object};

use super::evaluate::{Applied, Evaluator};
use super::fields::{FailingFields, Place};
use super::graph::{Assertions, Node, NodeId, add_new};
use super::instance::Instance;

const NO_ANY_OF: &str = "value is not valid under any of the schemas listed in the 'anyOf' keyword";
const NO_ONE_OF: &str = "value is not valid under any of the schemas listed in the 'oneOf' keyword";
const SEVERAL_OF: &str =
    "value is valid under more than one of the schemas listed in the 'oneOf' keyword";

/// Names what fails `schemas` in `value`, at any depth.
pub fn name(
    evaluator: &mut Evaluator<'_>,
    schemas: &[NodeId],
    value: Instance<'_>,
    place: &Place<'_>,
    fields: &mut FailingFields,
) {
    let mut failing = Vec::new();
    let mut queue = schemas.to_vec();
    let mut next = 0;
    while let Some(&id) = queue.get(next) {
        next += 1;
        if evaluator.passes(id, value) {
            continue;
        }

        let node = &evaluator.graph[id];
        name_assertions(node, value, place, fields);
        add_new(&mut queue, evaluator.demanded(node, value));
        add_new(
            &mut queue,
            name_choices(evaluator, node, value, place, fields),
        );
        failing.push(evaluator.apply(id, value));
    }

    if !failing.is_empty() {
        name_members(evaluator, &failing, value, place, fields);
    }
}

fn name_assertions(
    node: &Node,
    value: Instance<'_>,
    place: &Place<'_>,
    fields: &mut FailingFields,
) {
    let assertions = match &node.assertions {
        Assertions::None => return,
        Assertions::Never => return fields.add(place, "is not allowed"),
        Assertions::Some(assertions) => assertions,
    };

    for error in assertions.iter_errors(value) {
        if let ValidationErrorKind::Required { property } = error.kind() {
            let missing = Place::Field(place, property.as_str().unwrap_or_default());
            fields.add(&missing, "is required");
        } else {
            fields.add(place, &error.masked().to_string());
        }
    }
}

/// Names a failure of `not`, `anyOf` or `oneOf`. Where it is plain which alternative the client
/// meant, that one is returned instead, to be looked into.
fn name_choices(
    evaluator: &mut Evaluator<'_>,
    node: &Node,
    value: Instance<'_>,
    place: &Place<'_>,
    fields: &mut FailingFields,
) -> Vec<NodeId> {
    if node
        .not
        .is_some_and(|schema| evaluator.passes(schema, value))
    {
        fields.add(place, "value is ruled out by the 'not' keyword");
    }
    if evaluator.count_passing(&node.one_of, value) > 1 {
        fields.add(place, SEVERAL_OF);
    }

    let mut meant = Vec::new();
    for (alternatives, message) in [(&node.any_of, NO_ANY_OF), (&node.one_of, NO_ONE_OF)] {
        if alternatives.is_empty() || evaluator.count_passing(alternatives, value) > 0 {
            continue;
        }

        let mut candidates = alternatives.clone();
        candidates.retain(|&schema| has_the_shape_of(evaluator, schema, value));
        match candidates[..] {
            [only] => meant.push(only),
            _ => fields.add(place, message),
        }
    }
    meant
}

/// Whether an object or a list is of an alternative's type, and carries none of another's tags.
fn has_the_shape_of(evaluator: &mut Evaluator<'_>, schema: NodeId, value: Instance<'_>) -> bool {
    if !value.has_members() {
        return false;
    }

    let graph = evaluator.graph;
    for id in evaluator.applying(&[schema], value) {
        if refuses_type(&graph[id], value) {
            return false;
        }
        for (name, &property) in &graph[id].properties {
            if graph[property].is_tag
                && let Some(tag) = value.field(name)
                && !evaluator.passes(property, tag)
            {
                return false;
            }
        }
    }
    true
}

fn refuses_type(node: &Node, value: Instance<'_>) -> bool {
    match &node.assertions {
        Assertions::None => false,
        Assertions::Never => true,
        Assertions::Some(assertions) => assertions
            .iter_errors(value)
            .any(|error| matches!(error.kind(), ValidationErrorKind::Type { .. })),
    }
}

fn name_members<'g>(
    evaluator: &mut Evaluator<'g>,
    failing: &[Applied<'g>],
    value: Instance<'_>,
    place: &Place<'_>,
    fields: &mut FailingFields,
) {
    if let Some(object) = value.as_object() {
        for (key, field) in object.members() {
            if fields.is_full() {
                return;
            }
            if !evaluator.allows_name(failing, key) {
                fields.add(place, "has a field whose name is not allowed");
            }
            let own = evaluator.field_schemas(failing, key);
            name(evaluator, &own, field, &Place::Field(place, key), fields);
        }
    }

    if let Some(items) = value.as_array() {
        if !failing
            .iter()
            .all(|one| evaluator.contains_enough(one.node, items.clone()))
        {
            fields.add(
                place,
                "has too few or too many items that fit the 'contains' keyword",
            );
        }
        for (index, item) in items.enumerate() {
            if fields.is_full() {
                return;
            }
            let own = evaluator.item_schemas(failing, index, item);
            name(evaluator, &own, item, &Place::Item(place, index), fields);
        }
    }
}

//! Reads the text of a form, a query, a path or headers as the types that its schema asks for.

use serde_json::Value;

use super::graph::{Graph, NodeId, ROOT, Types, add_new};

/// What holds a value. A lone text may stand for a list, but an item never for a further list.
#[derive(Clone, Copy, PartialEq)]
enum Holder {
    Object,
    List,
}

/// Text that cannot be read as its type is left as it is, for the schema to refuse.
pub fn read_as_types(graph: &Graph, value: &mut Value) {
    coerce(graph, &[ROOT], value, Holder::Object);
}

fn coerce(graph: &Graph, schemas: &[NodeId], value: &mut Value, holder: Holder) {
    // Which branch applies depends on the types, so every branch has a say.
    let mut possible = Vec::new();
    for &id in schemas {
        add_new(&mut possible, graph[id].possible.iter().copied());
    }
    let nodes = || possible.iter().map(|&id| &graph[id]);
    let wanted = Types {
        string: nodes().any(|node| node.types.string),
        number: nodes().any(|node| node.types.number),
        boolean: nodes().any(|node| node.types.boolean),
        array: nodes().any(|node| node.types.array),
    };

    if wanted.array {
        read_as_list(value, wanted, holder);
    }

    match value {
        Value::Object(object) => {
            for (name, field) in object {
                let mut own = Vec::new();
                for node in nodes() {
                    node.add_field_schemas(name, &mut own);
                }
                if own.is_empty() {
                    own.extend(nodes().filter_map(|node| node.unevaluated_properties));
                }
                coerce(graph, &own, field, Holder::Object);
            }
        }
        Value::Array(items) => {
            for (index, item) in items.iter_mut().enumerate() {
                let mut own: Vec<_> = nodes().filter_map(|node| node.item_schema(index)).collect();
                if own.is_empty() {
                    own.extend(nodes().filter_map(|node| node.unevaluated_items));
                }
                coerce(graph, &own, item, Holder::List);
            }
        }
        Value::String(text) if !wanted.string && text.trim() == text => {
            if wanted.number
                && let Ok(number) = text.parse()
            {
                *value = Value::Number(number);
            } else if wanted.boolean
                && let Ok(boolean) = text.parse()
            {
                *value = Value::Bool(boolean);
            }
        }
        _ => {}
    }
}

fn read_as_list(value: &mut Value, wanted: Types, holder: Holder) {
    match value {
        Value::String(_) if holder == Holder::Object && !wanted.string => {
            *value = Value::Array(vec![value.take()]);
        }
        // `tags[0]` and `tags[2]`.
        Value::Object(object) if object.keys().all(|key| key.parse::<u32>().is_ok()) => {
            *value = object.values_mut().map(Value::take).collect();
        }
        _ => {}
    }
}

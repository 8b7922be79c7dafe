//! What a refusal lists in `details.fields`, within fixed bounds.

use serde_json::{Map, Value, json};

use crate::base::heap::HeapSize;

const MAX_FIELDS: usize = 50;
const MAX_MESSAGES: usize = 5;
/// Of a name or a message, in bytes.
const MAX_TEXT: usize = 200;

/// Where a value stands in a request. It is spelt out only if the value fails.
pub enum Place<'p> {
    /// The body, the query, the path or the headers, by name.
    Whole(&'static str),
    Field(&'p Place<'p>, &'p str),
    Item(&'p Place<'p>, usize),
}

impl Place<'_> {
    /// Such as `user.tags.0`.
    fn name(&self) -> String {
        let (parent, step) = match *self {
            Self::Whole(part) => return part.to_owned(),
            Self::Field(parent, name) => (parent, shorten(name).to_owned()),
            Self::Item(parent, index) => (parent, index.to_string()),
        };
        if let Self::Whole(_) = parent {
            return step;
        }

        let mut name = parent.name();
        if name.len() < MAX_TEXT {
            name.push('.');
            name.push_str(&step);
        }
        name
    }
}

/// The names of the fields that fail, each with its messages.
#[derive(Default)]
pub struct FailingFields {
    messages: Map<String, Value>,
    /// How many were added, whether or not there was room for them.
    offered: usize,
}

impl FailingFields {
    pub fn add(&mut self, place: &Place<'_>, message: &str) {
        self.offered += 1;

        let name = place.name();
        let name = shorten(&name);
        if self.messages.len() >= MAX_FIELDS && !self.messages.contains_key(name) {
            return;
        }

        let message = Value::from(shorten(message));
        if let Value::Array(messages) = self.messages.entry(name).or_insert_with(|| json!([]))
            && messages.len() < MAX_MESSAGES
            && !messages.contains(&message)
        {
            messages.push(message);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    /// Whether a walk may stop. Long names can all be cut to one, so attempts count too.
    pub fn is_full(&self) -> bool {
        self.messages.len() >= MAX_FIELDS || self.offered >= MAX_FIELDS * MAX_MESSAGES
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.messages.keys()
    }

    /// The most that a refusal made of these takes: they, the log's line, and the reply, in which
    /// a byte of a name may be escaped as six.
    pub fn memory_as_refusal(&self) -> usize {
        let names: usize = self.names().map(String::len).sum();
        2 * self.messages.heap_size() + 8 * names
    }

    pub fn into_json(self) -> Value {
        self.messages.into()
    }
}

fn shorten(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_TEXT)]
}

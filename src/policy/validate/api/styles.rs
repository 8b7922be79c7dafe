//! Reads one value from its text, in each style of OpenAPI 3.1.0 §4.8.12.4.
//!
//! Text is decoded before it is split, as backends do, so `a%2Cb` is two items.

use serde_json::Value;

use crate::openapi::{Serialization, Style};
use crate::policy::validate::coerce::{self, Preference};
use crate::policy::validate::evaluate::Evaluator;
use crate::policy::validate::graph::{Graph, NodeId, Types};
use crate::request::Strict;
use crate::request::field::gather;

/// Of one value. An item takes far more memory than its delimiter.
pub const MAX_ITEMS: usize = 10_000;

/// Why text is no value at all. It is worded for the client.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Unreadable {
    #[error("is given more than once")]
    Repeated,
    #[error("is not written in its style")]
    WrongStyle,
    #[error("is not valid JSON")]
    NotJson,
    #[error("has too many items")]
    TooManyItems,
    #[error("is also given under a name that looks like its own")]
    LookAlike,
}

/// A parameter, or a field of a form.
#[derive(Clone, Copy)]
pub struct Field<'f> {
    pub name: &'f str,
    pub serialization: Serialization,
    pub graph: &'f Graph,
    /// A form's field has one for each alternative that names it.
    pub schemas: &'f [NodeId],
}

impl Field<'_> {
    pub fn types(&self) -> Types {
        self.graph.types(self.schemas)
    }

    /// From the one text that holds all of it.
    pub fn read(&self, text: &str) -> Result<Value, Unreadable> {
        let (style, explode) = match self.serialization {
            Serialization::Json => return json(text),
            Serialization::Opaque => return Ok(text.into()),
            Serialization::Styled { style, explode } => (style, explode),
        };

        let (text, delimiter) = match style {
            Style::Simple | Style::Form | Style::DeepObject => (text, ','),
            Style::SpaceDelimited => (text, ' '),
            Style::PipeDelimited => (text, '|'),
            Style::Label => {
                // Before 3.0.4, the specification put dots between items that are not exploded.
                let rest = text.strip_prefix('.').ok_or(Unreadable::WrongStyle)?;
                (
                    rest,
                    if explode || !rest.contains(',') {
                        '.'
                    } else {
                        ','
                    },
                )
            }
            Style::Matrix => return self.read_matrix(text, explode),
        };
        let mut shapes = self.shapes(text, delimiter, explode)?;
        if style == Style::Label && !explode && delimiter == '.' {
            shapes.extend(self.shapes(text, ',', explode)?);
        }
        self.settle(shapes)
    }

    /// `;id=1`, `;id=1,2`, `;id=1;id=2` or `;a=1;b=2`.
    fn read_matrix(&self, text: &str, explode: bool) -> Result<Value, Unreadable> {
        let rest = text.strip_prefix(';').ok_or(Unreadable::WrongStyle)?;
        let parts = split(rest, ';')?;
        let pairs = parts
            .iter()
            .map(|part| part.split_once('=').unwrap_or((part, "")));
        let own: Option<Vec<_>> = pairs
            .map(|(name, value)| (name == self.name).then_some(value))
            .collect();

        let mut shapes = Vec::new();
        match own.as_deref() {
            Some([only]) if !explode => shapes = self.shapes(only, ',', false)?,
            Some(values) if explode => shapes = self.shapes_of_each(values),
            _ => {}
        }
        if explode && self.types().object {
            shapes.extend(object(&parts, true));
        }
        self.settle(shapes)
    }

    /// What one text may be, by the types that the schema asks for.
    fn shapes(&self, text: &str, delimiter: char, explode: bool) -> Result<Vec<Value>, Unreadable> {
        let types = self.types();
        let mut shapes = Vec::new();
        if types.array || types.object {
            let items = split(text, delimiter)?;
            if types.array {
                shapes.push(items.iter().copied().collect());
            }
            if types.object {
                shapes.extend(object(&items, explode));
            }
            // One empty item is written as no item is.
            if types.array && items.is_empty() {
                shapes.push(vec![text].into());
            }
        }
        if types.allow_scalar() {
            shapes.push(text.into());
        }
        Ok(shapes)
    }

    /// What the texts of a name that may be repeated can be.
    pub fn shapes_of_each(&self, texts: &[&str]) -> Vec<Value> {
        let types = self.types();
        let mut shapes = Vec::new();
        if types.array || (types.are_any() && texts.len() > 1) {
            shapes.push(texts.iter().copied().collect());
        }
        if let ([only], true) = (texts, types.allow_scalar()) {
            shapes.push((*only).into());
        }
        shapes
    }

    /// The first of `shapes` that is valid once its texts are given their types. Failing that, the
    /// first of all, for the schema to refuse.
    pub fn settle(&self, shapes: Vec<Value>) -> Result<Value, Unreadable> {
        let mut first = None;
        for shape in shapes {
            for preference in [Preference::Text, Preference::Typed] {
                let mut value = shape.clone();
                coerce::read_value(self.graph, self.schemas, &mut value, preference);
                if self.passes(&value) {
                    return Ok(value);
                }
                first.get_or_insert(value);
            }
        }
        first.ok_or(Unreadable::WrongStyle)
    }

    pub fn passes(&self, value: &Value) -> bool {
        Evaluator::new(self.graph).count_passing(self.schemas, value.into()) > 0
    }
}

pub fn json(text: &str) -> Result<Value, Unreadable> {
    if text.matches([',', '[', '{']).count() > MAX_ITEMS {
        return Err(Unreadable::TooManyItems);
    }
    let Strict(value) = serde_json::from_str(text).map_err(|_| Unreadable::NotJson)?;
    Ok(value)
}

fn split(text: &str, delimiter: char) -> Result<Vec<&str>, Unreadable> {
    let items = Vec::from_iter(text.split(delimiter).take(MAX_ITEMS + 1));
    match items[..] {
        [""] => Ok(Vec::new()),
        _ if items.len() > MAX_ITEMS => Err(Unreadable::TooManyItems),
        _ => Ok(items),
    }
}

/// From `a=1` and `b=2` if it is exploded, or else from `a`, `1`, `b` and `2`.
fn object(items: &[&str], explode: bool) -> Option<Value> {
    let pairs: Vec<_> = match items.as_chunks::<2>() {
        _ if explode => items
            .iter()
            .map(|item| item.split_once('='))
            .collect::<Option<_>>()?,
        (pairs, []) => pairs.iter().map(|&[name, value]| (name, value)).collect(),
        _ => return None,
    };
    let pairs = pairs
        .into_iter()
        .map(|(name, value)| (name.into(), value.into()));
    Some(gather(pairs, |_, _| false))
}

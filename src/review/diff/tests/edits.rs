//! Reads `edits.toml`, and makes configs of it.

use std::fmt;

use serde::Deserialize;
use toml::{Table, Value};

/// What an edit does to access.
#[derive(Clone, Copy, Debug)]
pub enum Kind {
    /// It widens, and undoing it does not.
    Looser,
    /// It widens in both directions.
    Other,
    /// It widens in neither.
    Harmless,
}

/// One key's change. A missing value is a key that is not written.
pub struct Edit {
    /// From the root of the config.
    pub path: Vec<String>,
    pub from: Option<Value>,
    pub to: Option<Value>,
    pub kind: Kind,
}

/// Edits that start from one config.
pub struct Group {
    pub config: Table,
    /// The authenticator whose settings are edited, if any are.
    pub authenticator: Option<String>,
    pub edits: Vec<Edit>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    base: Table,
    group: Vec<WrittenGroup>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct WrittenGroup {
    tables: Vec<String>,
    given: Table,
    looser: Vec<Row>,
    other: Vec<Row>,
    harmless: Vec<Row>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Row {
    key: String,
    from: Option<Value>,
    to: Option<Value>,
}

pub fn groups() -> Vec<Group> {
    let file: File = toml::from_str(include_str!("edits.toml")).unwrap();

    let mut groups = Vec::new();
    for written in &file.group {
        for table in &written.tables {
            let mut config = file.base.clone();
            let authenticator = table.strip_prefix("auth.").map(String::from);
            if let Some(name) = &authenticator {
                config["route"]["auth"] = name.as_str().into();
            }
            merge(&mut config, &written.given);

            let edits = written.edits_of(table);
            groups.push(Group {
                config,
                authenticator,
                edits,
            });
        }
    }
    groups
}

impl WrittenGroup {
    fn edits_of(&self, table: &str) -> Vec<Edit> {
        let lists = [
            (Kind::Looser, &self.looser),
            (Kind::Other, &self.other),
            (Kind::Harmless, &self.harmless),
        ];

        let mut edits = Vec::new();
        for (kind, rows) in lists {
            for row in rows {
                let steps = table.split_terminator('.').chain(row.key.split('.'));
                edits.push(Edit {
                    path: steps.map(String::from).collect(),
                    from: row.from.clone(),
                    to: row.to.clone(),
                    kind,
                });
            }
        }
        edits
    }
}

impl Group {
    /// Before the edit, and after it.
    pub fn configs(&self, edit: &Edit) -> [Table; 2] {
        [&edit.from, &edit.to].map(|value| with(&self.config, &edit.path, value))
    }
}

/// `config`, with the key at `path` set or taken out.
pub fn with(config: &Table, path: &[String], value: &Option<Value>) -> Table {
    let mut config = config.clone();
    let (key, rest) = path.split_first().unwrap();

    let value = match config.remove(key) {
        _ if rest.is_empty() => value.clone(),
        Some(Value::Table(inner)) => Some(with(&inner, rest, value).into()),
        _ => Some(with(&Table::new(), rest, value).into()),
    };
    config.extend(value.map(|value| (key.clone(), value)));
    config
}

fn merge(config: &mut Table, more: &Table) {
    for (key, value) in more {
        match (config.get_mut(key), value) {
            (Some(Value::Table(inner)), Value::Table(more)) => merge(inner, more),
            _ => drop(config.insert(key.clone(), value.clone())),
        }
    }
}

impl fmt::Display for Edit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [from, to] = [&self.from, &self.to]
            .map(|value| value.as_ref().map_or("nothing".into(), Value::to_string));
        write!(f, "{}: {from} → {to}", self.path.join("."))
    }
}

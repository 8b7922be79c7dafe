//! What a binary was seen to do, in a form to which later builds can add.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::Release;

const SEPARATOR: &str = " | ";

/// Short statements by subject. A recording has one line for each: `subject | fact | fact`.
#[derive(Default)]
pub struct Facts(BTreeMap<String, BTreeSet<String>>);

impl Facts {
    pub fn add(&mut self, subject: &str, fact: impl Into<String>) {
        let fact = fact.into();
        assert!(!fact.contains(SEPARATOR) && !fact.contains('\n'), "{fact}");
        self.0.entry(subject.into()).or_default().insert(fact);
    }

    /// Adds the path and type of each value in `json`. Under the keys in `fixed`, it adds the value.
    pub fn add_shape(&mut self, subject: &str, json: &Value, fixed: &[&str]) {
        let mut pending = vec![(String::new(), json)];
        while let Some((path, value)) = pending.pop() {
            let is_fixed = fixed.iter().any(|key| path.ends_with(&format!(".{key}")));
            let description = match value {
                Value::Object(members) => {
                    for (key, member) in members {
                        pending.push((format!("{path}.{key}"), member));
                    }
                    "object".into()
                }
                Value::Array(items) => {
                    for item in items {
                        pending.push((format!("{path}[]"), item));
                    }
                    "array".into()
                }
                _ if is_fixed => value.to_string(),
                Value::Null => "null".into(),
                Value::Bool(_) => "boolean".into(),
                Value::Number(_) => "number".into(),
                Value::String(_) => "string".into(),
            };

            if !path.is_empty() {
                self.add(subject, format!("{path} {description}"));
            }
        }
    }

    /// Fails with a list of the recorded facts that are not among these.
    #[track_caller]
    pub fn assert_include_recording(&self, release: Release, name: &str) {
        let recorded = release.recording(name, || self.to_lines());
        assert!(!recorded.is_empty(), "{name} is empty");

        let mut lost = Vec::new();
        for line in recorded.lines() {
            let (subject, facts) = line.split_once(SEPARATOR).unwrap();
            let seen = self.0.get(subject).cloned().unwrap_or_default();
            let missing: Vec<_> = facts
                .split(SEPARATOR)
                .filter(|fact| !seen.contains(*fact))
                .collect();
            if !missing.is_empty() {
                lost.push(format!("{subject}\n  lacks {missing:?}\n  has {seen:?}"));
            }
        }

        assert!(
            lost.is_empty(),
            "this build breaks what {name} records:\n{}",
            lost.join("\n")
        );
    }

    fn to_lines(&self) -> String {
        let mut text = String::new();
        for (subject, facts) in &self.0 {
            text += subject;
            for fact in facts {
                text.extend([SEPARATOR, fact]);
            }
            text.push('\n');
        }
        text
    }
}

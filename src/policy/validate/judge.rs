//! The verdict of one schema on one value, and the naming of what fails.

use serde_json::Value;

use super::evaluate::Evaluator;
use super::fields::{FailingFields, Place};
use super::flat::{self, Flat};
use super::graph::{Graph, NodeId};
use super::instance::{Instance, Validator};
use super::{failures, unknown};
use crate::envelope::Refusal;
use crate::request::body::Content;

pub const WHOLE_BODY: Place<'static> = Place::Whole("body");

/// What becomes of a field that the schema does not name.
#[derive(Clone, Copy, PartialEq)]
pub enum UnknownFields {
    Pass,
    Refuse,
}

/// A schema, as one route applies it.
pub struct Judge<'s> {
    pub graph: &'s Graph,
    pub schema: NodeId,
    /// The same schema, where it was compiled whole. If not, the graph gives the verdict.
    pub whole: Option<&'s Validator>,
    pub unknown: UnknownFields,
}

impl Judge<'_> {
    /// Leaves `fields` with at least one entry if `value`, which stands at `place`, is to be refused.
    pub fn check(&self, value: &Value, place: &Place<'_>, fields: &mut FailingFields) {
        let mut evaluator = Evaluator::new(self.graph);
        if !self.is_valid(&mut evaluator, value.into()) {
            failures::name(&mut evaluator, &[self.schema], value.into(), place, fields);
            if fields.is_empty() {
                fields.add(place, "is not valid");
            }
        }
        self.check_beyond_schema(evaluator, value.into(), place, fields);
    }

    /// As [`Self::check`], for a JSON body. A light one that passes is never made into a tree.
    pub fn check_json(&self, body: &Content, fields: &mut FailingFields) -> Result<(), Refusal> {
        if !body
            .light_and_unparsed()
            .is_some_and(|json| self.admits(json))
        {
            self.check(&body.parsed()?.value, &WHOLE_BODY, fields);
        }
        Ok(())
    }

    /// Whether the tokens of `json` show that [`Self::check`] would find nothing in it.
    fn admits(&self, json: &[u8]) -> bool {
        let Some(tokens) = flat::read(json) else {
            return false;
        };
        let value = Instance::Flat(Flat::new(&tokens));

        let mut evaluator = Evaluator::new(self.graph);
        if !self.is_valid(&mut evaluator, value) {
            return false;
        }
        let mut fields = FailingFields::default();
        self.check_beyond_schema(evaluator, value, &WHOLE_BODY, &mut fields);
        fields.is_empty()
    }

    fn is_valid(&self, evaluator: &mut Evaluator<'_>, value: Instance<'_>) -> bool {
        match self.whole {
            Some(validator) => validator.is_valid(value),
            None => evaluator.passes(self.schema, value),
        }
    }

    /// What refuses even a valid value.
    fn check_beyond_schema(
        &self,
        mut evaluator: Evaluator<'_>,
        value: Instance<'_>,
        place: &Place<'_>,
        fields: &mut FailingFields,
    ) {
        if self.unknown == UnknownFields::Refuse {
            unknown::name(&mut evaluator, &[self.schema], value, place, fields);
        }
        if evaluator.gave_up() {
            fields.add(place, "is nested too deeply to check");
        }
    }
}

#[cfg(test)]
mod tests;

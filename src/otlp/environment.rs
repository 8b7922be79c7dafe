//! The `OTEL_*` variables, as OpenTelemetry's "Environment Variable Specification" has them.
//!
//! Each is taken out as it is read, so that those which are left can be reported. No report quotes
//! a value, which may be a secret.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use percent_encoding::percent_decode_str;

/// A variable with one of these in its name is for metrics, logs or a language's own agent.
const OF_OTHERS: [&str; 9] = [
    "_METRIC", "_LOG", "_BLRP_", "_DOTNET_", "_GO_", "_JAVA", "_NODE_", "_PHP_", "_PYTHON_",
];

/// Some 49 days, which a deadline can still be counted from.
const NO_LIMIT: Duration = Duration::from_millis(u32::MAX as u64);

/// A variable that is set, and has no effect or not the one that was meant.
#[derive(Debug, PartialEq)]
pub struct Unheeded {
    pub variable: String,
    why: String,
}

impl fmt::Display for Unheeded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is not heeded: {}", self.variable, self.why)
    }
}

pub struct Environment {
    unread: BTreeMap<String, String>,
    pub unheeded: Vec<Unheeded>,
}

impl Environment {
    pub fn read() -> Self {
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        Self::new(std::env::vars_os().map(|(name, value)| (text(name), text(value))))
    }

    /// An empty value is the same as none.
    fn new(all: impl Iterator<Item = (String, String)>) -> Self {
        let ours =
            all.filter(|(name, value)| name.starts_with("OTEL_") && !value.trim().is_empty());
        Self {
            unread: ours.collect(),
            unheeded: Vec::new(),
        }
    }

    pub fn has(&self, name: &str) -> bool {
        self.unread.contains_key(name)
    }

    /// The variable as `parse` reads it. If that fails, the report says what was `expected`.
    pub fn take<T>(
        &mut self,
        name: &str,
        expected: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Option<T> {
        let value = parse(self.unread.remove(name)?.trim());
        if value.is_none() {
            self.report(name, format!("it must be {expected}"));
        }
        value
    }

    /// The value that goes with a word of `choices`, in any case.
    pub fn choice<T: Copy>(&mut self, name: &str, choices: &[(&str, T)]) -> Option<T> {
        let words = Vec::from_iter(choices.iter().map(|(word, _)| *word));
        self.take(name, &words.join(" or "), |text| {
            let found = choices
                .iter()
                .find(|(word, _)| text.eq_ignore_ascii_case(word));
            found.map(|(_, value)| *value)
        })
    }

    pub fn count(&mut self, name: &str) -> Option<usize> {
        let parse = |text: &str| text.parse::<u32>().ok().filter(|count| *count > 0);
        self.take(name, "a whole number above zero", parse)
            .map(|count| count as usize)
    }

    pub fn millis(&mut self, name: &str) -> Option<Duration> {
        self.take(name, "a number of milliseconds", |text| {
            text.parse::<u32>().ok()
        })
        .map(|millis| Duration::from_millis(millis.into()))
    }

    /// Zero stands for no limit.
    pub fn timeout(&mut self, name: &str) -> Option<Duration> {
        let timeout = self.millis(name)?;
        Some(if timeout.is_zero() { NO_LIMIT } else { timeout })
    }

    /// The name of an exporter's `option`. The one for traces outweighs that for all signals.
    pub fn exporter_option(&mut self, option: &str) -> String {
        let [own, general] = exporter_names(option);
        if !self.has(&own) {
            return general;
        }
        self.unread.remove(&general);
        own
    }

    /// An exporter's `option` that is a number or a word. A wrong one for traces counts as not set.
    pub fn take_exporter_option<T>(
        &mut self,
        option: &str,
        read: impl Fn(&mut Self, &str) -> Option<T>,
    ) -> Option<T> {
        let [own, general] = exporter_names(option);
        let value = read(self, &own).or_else(|| read(self, &general));
        self.unread.remove(&general);
        value
    }

    /// Passes over a variable for the sake of the file's `key`.
    pub fn overrule(&mut self, name: &str, key: &str) {
        if self.unread.remove(name).is_some() {
            self.report(name, format!("`tracing.{key}` outweighs it"));
        }
    }

    pub fn report(&mut self, name: &str, why: impl Into<String>) {
        self.unheeded.push(Unheeded {
            variable: name.into(),
            why: why.into(),
        });
    }

    /// All that was not heeded, with the variables that nothing has read.
    pub fn finish(mut self) -> Vec<Unheeded> {
        for name in std::mem::take(&mut self.unread).keys() {
            if !OF_OTHERS.iter().any(|part| name.contains(part)) {
                self.report(name, "the gateway has no such setting");
            }
        }
        self.unheeded
    }
}

/// For traces, and for all signals.
fn exporter_names(option: &str) -> [String; 2] {
    ["TRACES_", ""].map(|of| format!("OTEL_EXPORTER_OTLP_{of}{option}"))
}

/// "a=1,b=2", whose parts are percent-encoded. One bad member spoils the list.
pub fn pairs(text: &str) -> Option<Vec<(String, String)>> {
    let decode = |part: &str| Some(percent_decode_str(part.trim()).decode_utf8().ok()?.into());

    let members = text.split(',').filter(|member| !member.trim().is_empty());
    members
        .map(|member| {
            let (key, value) = member.split_once('=')?;
            (!key.trim().is_empty()).then_some((decode(key)?, decode(value)?))
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_pairs_is_read_whole_or_not_at_all() {
        for (text, expected) in [
            ("a=1", Some(&[("a", "1")][..])),
            (" a = b c , d=e%2Cf,", Some(&[("a", "b c"), ("d", "e,f")])),
            ("key=Basic YQ==", Some(&[("key", "Basic YQ==")])),
            ("a=1,b", None),
            ("=1", None),
            ("a=%ff", None),
        ] {
            let owned = |(key, value): &(&str, &str)| (key.to_string(), value.to_string());
            let expected = expected.map(|list| list.iter().map(owned).collect());
            assert_eq!(pairs(text), expected, "{text}");
        }
    }

    #[test]
    fn what_is_wrong_or_unread_is_reported_unless_it_is_for_others() {
        let all = [
            ("OTEL_BSP_SCHEDULE_DELAY", "5s"),
            ("OTEL_EXPORTER_OTLP_TIMEOUT", "1"),
            ("OTEL_EXPORTER_OTLP_TRACES_TIMEOUT", " 2 "),
            ("OTEL_METRICS_EXPORTER", "none"),
            ("OTEL_SERVICE_NAME", ""),
            ("OTEL_SPAN_LINK_COUNT_LIMIT", "1"),
            ("PATH", "/bin"),
        ];
        let all = all.map(|(name, value)| (name.into(), value.into()));
        let mut environment = Environment::new(all.into_iter());

        let timeout = environment.take_exporter_option("TIMEOUT", Environment::timeout);
        assert_eq!(timeout, Some(Duration::from_millis(2)));
        assert_eq!(environment.millis("OTEL_BSP_SCHEDULE_DELAY"), None);

        let reported = environment.finish().into_iter().map(|one| one.variable);
        assert!(reported.eq(["OTEL_BSP_SCHEDULE_DELAY", "OTEL_SPAN_LINK_COUNT_LIMIT"]));
    }
}

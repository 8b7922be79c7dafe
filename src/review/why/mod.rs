//! Why a request ended as it did: the stage, the line of the config, and what would help.

mod advice;
mod outcome;
mod place;

use std::fmt;

use anstyle::Style;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::base::printable;
use crate::envelope::Reason;
use crate::observe::Entry;
use crate::policy::Gateway;
pub use advice::Stage;
pub use outcome::Outcome;

const BOLD: Style = Style::new().bold();
const DIM: Style = Style::new().dimmed();

/// One request, explained. Its fields are those of `why --json` and of the admin listener.
#[derive(Debug, Deserialize, Serialize)]
pub struct Why {
    pub outcome: Outcome,
    #[serde(flatten)]
    pub request: Entry,
    pub stage: Option<Stage>,
    /// Where the config asks for the check, as that config is now.
    pub key: Option<String>,
    pub file: Option<String>,
    pub line: Option<usize>,
    /// What the caller should change, or who else can help.
    pub advice: String,
}

impl Why {
    /// Without a `gateway`, it has no place in the config.
    pub fn of(request: Entry, gateway: Option<&Gateway>) -> Self {
        let reason = request.reason.as_deref().and_then(Reason::named);
        let advised = reason.map(advice::for_reason);
        let stage = advised.map(|(stage, _)| stage);
        let outcome = Outcome::of(&request);

        let found = gateway.and_then(|gateway| {
            let key = place::find(gateway, &request, reason, outcome)?;
            let location = gateway.document().locate(&key)?;
            Some((key, location.file, location.line))
        });
        let (key, file, line) = match found {
            Some((key, file, line)) => (Some(key.to_string()), Some(file), Some(line)),
            None => (None, None, None),
        };

        Self {
            outcome,
            request,
            stage,
            key,
            file,
            line,
            advice: advised.map_or(outcome.advice(), |(_, text)| text).into(),
        }
    }

    fn headline(&self) -> String {
        let status = self.request.status;
        let verdict = match self.outcome {
            Outcome::Refused => format!("The gateway refused this request with {status}"),
            Outcome::Failed => format!("This request was admitted, and then failed with {status}"),
            Outcome::Shadowed => format!(
                "Shadow mode let this request through, and it got {status}. It would have been refused"
            ),
            Outcome::BackendError => {
                format!("The gateway admitted this request. The backend itself answered {status}")
            }
            Outcome::Answered => format!("The gateway itself answered this request with {status}"),
            Outcome::Served => format!("This request was served, with {status}"),
            Outcome::ClientLeft => "The client left before there was an answer".into(),
        };

        match &self.request.detail {
            Some(detail) => format!("{verdict}: {}.", detail.trim_end_matches('.')),
            None => format!("{verdict}."),
        }
    }

    fn facts(&self) -> [(&'static str, Option<String>); 9] {
        let request = &self.request;
        let host = request.host.as_deref().unwrap_or_default();
        let target = format!("{} {host}{}", request.method, request.path);

        let mut caller = request.principal.clone();
        if let Some(caller) = &mut caller {
            caller.extend(request.tenant.iter().map(|it| format!(", of tenant {it}")));
            caller.extend(request.auth.iter().map(|it| format!(", by auth.{it}")));
        }

        let mut reason = request.reason.clone();
        if let (Some(reason), Some(name)) = (&mut reason, &request.refused_by) {
            *reason += &format!(", from {name}");
        }

        let place = match (&self.file, self.line, &self.key) {
            (Some(file), Some(line), Some(key)) => Some(format!("{file}:{line} ({key})")),
            _ => None,
        };
        [
            ("request", Some(target)),
            ("time", Some(request.timestamp.clone())),
            ("address", Some(request.ip.clone())),
            ("caller", caller),
            ("route", request.route.clone()),
            ("upstream", request.upstream.clone()),
            ("stage", json!(self.stage).as_str().map(String::from)),
            ("reason", reason),
            ("config", place),
        ]
    }
}

impl fmt::Display for Why {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{BOLD}{}{BOLD:#}", printable(&self.headline()))?;

        for (label, value) in self.facts() {
            if let Some(value) = value {
                write!(f, "\n  {DIM}{label:8}{DIM:#} {}", printable(&value))?;
            }
        }
        write!(
            f,
            "\n\n{BOLD}What to do:{BOLD:#} {}",
            printable(&self.advice)
        )
    }
}

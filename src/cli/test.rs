//! `portcullis test`: runs policy tests. Each starts with fresh limits, on a simulated clock.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anstyle::AnsiColor;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::ConfigFile;
use super::{print, status};
use crate::base::clock::Now;
use crate::config::{
    ConfigDuration, ConfigError, Document, Files, KeyPath, LoadMode, OneOrMany, ReloadCache,
    Timestamp, join,
};
use crate::envelope::escape_markup;
use crate::policy::{Api, Gateway};
use crate::request::{MockIdentity, StepResult};
use crate::review::simulate::{Report, SimulatedAnswer, SimulatedRequest};

const MAX_REPEAT: u32 = 100_000;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  portcullis test gateway.tests.toml --junit report.xml")]
pub struct Args {
    #[arg(value_name = "FILE")]
    tests: PathBuf,
    #[command(flatten)]
    file: ConfigFile,
    #[arg(long)]
    json: bool,
    /// Also write a JUnit report
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TestFile {
    test: Vec<Test>,
}

/// One `[[test]]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Test {
    name: String,
    request: String,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    /// Text, or a table that is sent as JSON.
    body: Option<Value>,
    ip: Option<IpAddr>,
    #[serde(default, rename = "as")]
    mock_identities: OneOrMany<MockIdentity>,
    /// `expect` is of the last request.
    repeat: Option<std::num::NonZeroU32>,
    #[serde(default)]
    every: ConfigDuration,
    /// The time of the first request. Default: now.
    at: Option<Timestamp>,
    /// What the backend answers to each request in turn. The last goes for all that follow.
    #[serde(default)]
    backend_status: OneOrMany<u16>,
    /// The cost that each response states, in the same way.
    #[serde(default)]
    backend_cost: OneOrMany<u64>,
    expect: Expect,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Expect {
    /// 200 stands for any request that is forwarded.
    status: Option<u16>,
    code: Option<String>,
    reason: Option<String>,
    route: Option<String>,
    upstream: Option<String>,
    /// As the backend gets it, with its query.
    path: Option<String>,
    tenant: Option<String>,
    /// Of the forwarded request, or else of the response. "" means absent.
    headers: BTreeMap<String, String>,
    /// Of the forwarded request, or else of the response.
    body: Option<String>,
}

/// How one test went.
struct Outcome<'a> {
    name: &'a str,
    /// A sentence for each expectation that was not met.
    failures: Vec<String>,
    report: Report,
}

pub fn run(args: Args) -> Result<ExitCode, ConfigError> {
    let document = Document::read(&args.tests)?;
    let tests = document.parse::<TestFile>()?.test;

    let mut files = Files::default();
    let mut fresh = |kept: &ReloadCache| {
        Gateway::reload(&args.file.config, LoadMode::Offline, &mut files, kept)
    };
    let loaded = fresh(&ReloadCache::default())?;
    let documents = Api::kept_in(&loaded.resources.cache);

    let mut outcomes = Vec::new();
    for (index, test) in tests.iter().enumerate() {
        let gateway = fresh(&documents)?;
        let report = test
            .run(&gateway)
            .map_err(|error| document.error(&KeyPath::top("test").key(index), error))?;
        outcomes.push(Outcome {
            name: &test.name,
            failures: test.expect.unmet(&report),
            report,
        });
    }

    let covered: HashSet<_> = outcomes
        .iter()
        .filter_map(|outcome| outcome.report.route.as_ref())
        .collect();
    let routes = loaded.routes();
    let uncovered: Vec<_> = routes
        .written()
        .map(|route| &route.name)
        .filter(|name| !covered.contains(name))
        .collect();
    let failed = outcomes
        .iter()
        .filter(|outcome| !outcome.failures.is_empty())
        .count();

    if let Some(path) = &args.junit {
        std::fs::write(path, junit(&outcomes, failed)).map_err(|error| {
            ConfigError::new(format!("cannot write {}: {error}", path.display()))
        })?;
    }
    if args.json {
        let tests: Vec<_> = outcomes.iter().map(Outcome::to_json).collect();
        print(&json!({ "failed": failed, "tests": tests, "uncovered": uncovered }).to_string());
    } else {
        outcomes.iter().for_each(Outcome::print);
        print_gaps(&outcomes, &uncovered);
        let passed = outcomes.len() - failed;
        print(&format!("\nPassed: {passed}. Failed: {failed}."));
    }
    Ok(status(failed == 0))
}

fn junit(outcomes: &[Outcome], failed: usize) -> String {
    let count = outcomes.len();
    let mut xml =
        format!("<testsuite name=\"portcullis\" tests=\"{count}\" failures=\"{failed}\">\n");
    for outcome in outcomes {
        xml += &format!("  <testcase name=\"{}\">", escape_markup(outcome.name));
        for failure in &outcome.failures {
            xml += &format!("<failure message=\"{}\"/>", escape_markup(failure));
        }
        xml += "</testcase>\n";
    }
    xml + "</testsuite>\n"
}

/// What the tests say nothing about: checks that cannot run offline, and routes that none reached.
fn print_gaps(outcomes: &[Outcome], uncovered: &[&String]) {
    let left_out: BTreeSet<_> = outcomes
        .iter()
        .flat_map(|outcome| &outcome.report.steps)
        .filter(|step| matches!(step.result, StepResult::LeftOut))
        .map(|step| &step.text)
        .collect();
    for text in left_out {
        print(&format!("Left out: {text}"));
    }

    if !uncovered.is_empty() {
        print(&format!("\nNo test covers:\n  {}", join(uncovered, "\n  ")));
    }
}

impl Outcome<'_> {
    fn to_json(&self) -> Value {
        json!({ "name": self.name, "failures": self.failures, "report": self.report })
    }

    fn print(&self) {
        let name = self.name;
        if self.failures.is_empty() {
            let green = AnsiColor::Green.on_default();
            print(&format!("{green}ok{green:#}    {name}"));
            return;
        }

        let red = AnsiColor::Red.on_default();
        let details = format!("{}\n\n{}", self.failures.join("\n"), self.report);
        let indented = join(details.lines().map(|line| format!("      {line}")), "\n");
        print(&format!("{red}FAIL{red:#}  {name}\n{indented}\n"));
    }
}

impl Test {
    fn run(&self, gateway: &Gateway) -> Result<Report, ConfigError> {
        let (method, url) = self
            .request
            .trim()
            .split_once(' ')
            .ok_or_else(|| ConfigError::new("`request` is a method and a URL"))?;
        let repeat = self.repeat.map_or(1, Into::into);
        if self.expect == Expect::default() || repeat > MAX_REPEAT {
            let message =
                format!("a test expects something, and repeats at most {MAX_REPEAT} times");
            return Err(ConfigError::new(message));
        }

        let mut headers: Vec<_> = self.headers.clone().into_iter().collect();
        let has_type = self
            .headers
            .keys()
            .any(|name| name.eq_ignore_ascii_case("content-type"));
        if self.body.is_some() && !has_type {
            headers.push(("content-type".into(), "application/json".into()));
        }

        let body = match &self.body {
            Some(Value::String(text)) => text.clone(),
            Some(table) => table.to_string(),
            None => String::new(),
        };
        let ip = self.ip.unwrap_or([192, 0, 2, 1].into());
        let request = SimulatedRequest {
            method: method.into(),
            url: url.trim().into(),
            headers,
            body: body.into(),
            ip,
            chain: Vec::new(),
            mock_identities: self.mock_identities.to_vec(),
        };

        let mut start = Now::read();
        if let Some(Timestamp(at)) = self.at {
            start.unix = Duration::from_secs_f64(at.max(0.0));
        }

        let mut report = request.run_against(gateway, start, self.answer(0)?)?;
        for round in 1..repeat {
            let now = start.after(self.every.0 * round);
            report = request.run_against(gateway, now, self.answer(round)?)?;
        }
        Ok(report)
    }

    fn answer(&self, round: u32) -> Result<SimulatedAnswer, ConfigError> {
        let costs = &self.backend_cost;
        let cost = costs.get(round as usize).or(costs.last()).copied();

        let statuses = &self.backend_status;
        let status = statuses.get(round as usize).or(statuses.last());
        match StatusCode::from_u16(status.copied().unwrap_or(200)) {
            Ok(status) if status.as_u16() < 600 => Ok(SimulatedAnswer { status, cost }),
            _ => Err(ConfigError::new("a `backend_status` is from 100 to 599")),
        }
    }
}

impl Expect {
    fn unmet(&self, report: &Report) -> Vec<String> {
        let mut failures = Vec::new();
        let mut compare = |what: &str, expected: Option<&String>, actual: String| {
            if let Some(expected) = expected
                && *expected != actual
            {
                failures.push(format!("{what} is {actual:?}, expected {expected:?}"));
            }
        };

        let status = self.status.map(|status| status.to_string());
        compare(
            "status",
            status.as_ref(),
            report.status.unwrap_or(200).to_string(),
        );
        compare("code", self.code.as_ref(), join(&report.code, ""));
        compare("reason", self.reason.as_ref(), join(report.reason, ""));
        compare("route", self.route.as_ref(), join(&report.route, ""));
        compare(
            "upstream",
            self.upstream.as_ref(),
            join(&report.upstream, ""),
        );
        compare("path", self.path.as_ref(), join(&report.path, ""));
        compare("body", self.body.as_ref(), report.body.clone());
        compare("tenant", self.tenant.as_ref(), join(&report.tenant, ""));

        for (name, expected) in &self.headers {
            let values = report
                .headers
                .iter()
                .filter(|(sent, _)| sent.eq_ignore_ascii_case(name))
                .map(|(_, value)| value);
            compare(name, Some(expected), join(values, ", "));
        }
        failures
    }
}

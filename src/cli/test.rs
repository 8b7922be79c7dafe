//! `portcullis test`: runs policy tests. Each starts with fresh limits, on a simulated clock.

use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anstyle::AnsiColor;
use serde::Deserialize;
use serde_json::{Value, json};

use super::ConfigFile;
use super::{print, status};
use crate::base::clock::Now;
use crate::config::{
    ConfigDuration, ConfigError, Document, Files, KeyPath, LoadMode, OneOrMany, ReloadCache, join,
};
use crate::envelope::escape_markup;
use crate::policy::Gateway;
use crate::request::MockIdentity;
use crate::review::simulate::{Report, SimulatedRequest};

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
    tenant: Option<String>,
    /// Of the forwarded request, or else of the response. "" means absent.
    headers: BTreeMap<String, String>,
}

pub fn run(args: Args) -> Result<ExitCode, ConfigError> {
    let document = Document::read(&args.tests)?;
    let (tests, mut results) = (document.parse::<TestFile>()?.test, Vec::new());
    let mut files = Files::default();
    let mut fresh = || {
        Gateway::reload(
            &args.file.config,
            LoadMode::Offline,
            &mut files,
            &ReloadCache::default(),
        )
    };
    let routes = fresh()?.routes;
    for (index, test) in tests.iter().enumerate() {
        let gateway = fresh()?;
        let report = test
            .run(&gateway)
            .map_err(|fault| document.error(&KeyPath::top("test").key(index), fault))?;
        results.push((&test.name, test.expect.unmet(&report), report));
    }
    let covered: HashSet<_> = results
        .iter()
        .filter_map(|(.., report)| report.route.as_ref())
        .collect();
    let uncovered: Vec<_> = routes
        .iter()
        .map(|route| &route.name)
        .filter(|name| !covered.contains(name))
        .collect();
    let failed = results
        .iter()
        .filter(|(_, unmet, _)| !unmet.is_empty())
        .count();
    if let Some(path) = &args.junit {
        let case = |(name, unmet, _): &(&String, Vec<String>, Report)| {
            let failures = unmet
                .iter()
                .map(|text| format!("<failure message=\"{}\"/>", escape_markup(text)));
            format!(
                "  <testcase name=\"{}\">{}</testcase>\n",
                escape_markup(name),
                join(failures, "")
            )
        };
        let suite = format!(
            "<testsuite name=\"portcullis\" tests=\"{}\" failures=\"{failed}\">\n{}</testsuite>\n",
            results.len(),
            join(results.iter().map(case), "")
        );
        std::fs::write(path, suite)
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    if args.json {
        let tests: Vec<_> = results
            .iter()
            .map(|(name, unmet, report)| json!({ "name": name, "failures": unmet, "report": report }))
            .collect();
        print(&json!({ "failed": failed, "tests": tests, "uncovered": uncovered }).to_string());
        return Ok(status(failed == 0));
    }
    let (green, red) = (AnsiColor::Green.on_default(), AnsiColor::Red.on_default());
    for (name, unmet, report) in &results {
        if unmet.is_empty() {
            print(&format!("{green}ok{green:#}    {name}"));
        } else {
            print(&format!(
                "{red}FAIL{red:#}  {name}\n{}\n",
                join(
                    format!("{}\n\n{report}", unmet.join("\n"))
                        .lines()
                        .map(|line| format!("      {line}")),
                    "\n"
                )
            ));
        }
    }
    let left_out = results
        .iter()
        .flat_map(|(.., report)| &report.steps)
        .filter(|step| step.result == "left out");
    left_out
        .map(|step| &step.text)
        .collect::<std::collections::BTreeSet<_>>()
        .into_iter()
        .for_each(|text| print(&format!("Left out: {text}")));
    if !uncovered.is_empty() {
        print(&format!("\nNo test covers:\n  {}", join(uncovered, "\n  ")));
    }
    print(&format!(
        "\nPassed: {}. Failed: {failed}.",
        results.len() - failed
    ));
    Ok(status(failed == 0))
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
            return Err(format!(
                "a test expects something, and repeats at most {MAX_REPEAT} times"
            )
            .into());
        }
        let mut headers: Vec<_> = self.headers.clone().into_iter().collect();
        if self.body.is_some()
            && !self
                .headers
                .keys()
                .any(|name| name.eq_ignore_ascii_case("content-type"))
        {
            headers.push(("content-type".into(), "application/json".into()));
        }
        let body = self
            .body
            .as_ref()
            .map(|body| body.as_str().map_or_else(|| body.to_string(), Into::into))
            .unwrap_or_default()
            .into();
        let ip = self.ip.unwrap_or([192, 0, 2, 1].into());
        let trial = SimulatedRequest {
            method: method.into(),
            url: url.trim().into(),
            headers,
            body,
            ip,
            chain: Vec::new(),
            mock_identities: self.mock_identities.to_vec(),
        };
        let start = Now::read();
        (1..repeat).try_fold(trial.run(gateway, start)?, |_, round| {
            trial.run(gateway, start.after(self.every.0 * round))
        })
    }
}

impl Expect {
    fn unmet(&self, report: &Report) -> Vec<String> {
        let status = self.status.map(|status| status.to_string());
        let mut pairs = vec![
            (
                "status",
                status.as_ref(),
                report.status.unwrap_or(200).to_string(),
            ),
            ("code", self.code.as_ref(), join(&report.code, "")),
            ("reason", self.reason.as_ref(), join(report.reason, "")),
            ("route", self.route.as_ref(), join(&report.route, "")),
            (
                "upstream",
                self.upstream.as_ref(),
                join(&report.upstream, ""),
            ),
            ("tenant", self.tenant.as_ref(), join(&report.tenant, "")),
        ];
        for (name, value) in &self.headers {
            pairs.push((
                name,
                Some(value),
                join(
                    report
                        .headers
                        .iter()
                        .filter(|(sent, _)| sent.eq_ignore_ascii_case(name))
                        .map(|(_, value)| value),
                    ", ",
                ),
            ));
        }
        let differing = pairs.into_iter().filter_map(|(what, wanted, got)| {
            Some(format!(
                "{what} is {got:?}, expected {:?}",
                wanted.filter(|wanted| **wanted != got)?
            ))
        });
        differing.collect()
    }
}

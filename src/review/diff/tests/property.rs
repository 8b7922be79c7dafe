//! Whenever `diff` finds no widening, the pipeline admits no probe that it refused before, and
//! tells the backend nothing more or other about any.

use std::collections::BTreeSet;
use std::time::Duration;

use toml::Table;

use super::edits::{Group, groups, with};
use super::probes::{NOW, probes};
use super::site::Site;
use crate::base::clock::Now;
use crate::policy::{Gateway, Policy, UpstreamChoice};
use crate::review::diff::between;
use crate::review::simulate::{Report, SimulatedRequest};

/// Each probe is sent this often at once, to meet limits and single use.
const ROUNDS: usize = 2;

/// Long enough for every limit to forget the previous probe.
const PAUSE: Duration = Duration::from_secs(86_400);

#[test]
fn no_single_edit_widens_access_unseen() {
    let site = Site::new();
    let mut tally = Tally::default();

    for group in groups() {
        let probes = probes(&site, group.authenticator.as_deref());

        // Many edits start from the same config, which is tried once.
        let mut trials: Vec<Trial> = Vec::new();
        for edit in &group.edits {
            let [from, to] = group.configs(edit).map(|config| {
                let known = trials.iter().position(|trial| trial.config == config);
                known.unwrap_or_else(|| {
                    trials.push(Trial::run(&site, config, &probes).unwrap());
                    trials.len() - 1
                })
            });
            tally.judge_both_ways(&trials[from], &trials[to]);
        }
    }

    println!("{tally:?}");
    assert!(tally.passed >= 80 && tally.caught >= 60);
}

/// A random walk from each group's config, in which the edits pile up.
#[test]
fn no_mixture_of_edits_widens_access_unseen() {
    let (site, mut random) = (Site::new(), fastrand::Rng::with_seed(1));
    let mut tally = Tally::default();

    for Group {
        config,
        authenticator,
        edits,
    } in groups()
    {
        let probes = probes(&site, authenticator.as_deref());
        let mut here = Trial::run(&site, config, &probes).unwrap();

        for _ in 0..edits.len() {
            let mut config = here.config.clone();
            for _ in 0..random.usize(1..=2) {
                let edit = random.choice(&edits).unwrap();
                let value = if random.bool() { &edit.from } else { &edit.to };
                config = with(&config, &edit.path, value);
            }

            if let Some(next) = Trial::run(&site, config, &probes) {
                tally.judge_both_ways(&here, &next);
                here = next;
            }
        }
    }

    println!("{tally:?}");
    assert!(tally.passed >= 60 && tally.caught >= 30);
}

/// Shows that the property was put to the test.
#[derive(Debug, Default)]
struct Tally {
    /// Pairs that differ, and in which `diff` finds no widening.
    passed: usize,
    /// Pairs in which a probe gains something, and `diff` says so.
    caught: usize,
}

impl Tally {
    fn judge_both_ways(&mut self, one: &Trial, other: &Trial) {
        for (old, new) in [(one, other), (other, one)] {
            let changes = between(&old.gateway, &new.gateway);
            let widens = changes.iter().any(|change| change.widens);

            match (new.gain_over(old), widens) {
                (Some(gain), false) => panic!(
                    "{gain}, but diff says {changes:?}\nOLD\n{}\nNEW\n{}",
                    old.config, new.config
                ),
                (Some(_), true) => self.caught += 1,
                (None, false) if old.config != new.config => self.passed += 1,
                (None, _) => {}
            }
        }
    }
}

/// One config, and what came of each probe under it.
struct Trial {
    config: Table,
    gateway: Gateway,
    reports: Vec<Report>,
}

impl Trial {
    /// `None` if the config does not load.
    fn run(site: &Site, config: Table, probes: &[SimulatedRequest]) -> Option<Self> {
        let gateway = site.load(&config).ok()?;
        let mut now = Now {
            unix: Duration::from_secs(NOW),
            ..Now::read()
        };

        let mut reports = Vec::new();
        for probe in probes {
            now.monotonic += PAUSE;
            reports.extend((0..ROUNDS).map(|_| probe.run(&gateway, now).unwrap()));
        }
        Some(Self {
            config,
            gateway,
            reports,
        })
    }

    /// What some probe gets here that it did not get under `old`.
    fn gain_over(&self, old: &Self) -> Option<String> {
        for (index, (before, after)) in old.reports.iter().zip(&self.reports).enumerate() {
            let probe = index / ROUNDS;
            if fixed_answer(after).is_some() && fixed_answer(after) != fixed_answer(before) {
                return Some(format!("probe {probe} gets a new fixed answer"));
            }
            match (&before.upstream, &after.upstream) {
                (_, None) => continue,
                (None, Some(_)) => return Some(format!("probe {probe} is newly admitted")),
                (Some(_), Some(_)) => {}
            }

            if after.first_line != before.first_line {
                return Some(format!("probe {probe} is sent as {}", after.first_line));
            }
            // A public route that starts to take credentials says who its callers are.
            if old.is_public(before) && !self.is_public(after) {
                continue;
            }
            if !old.upstreams_for(before).contains(&after.upstream) {
                return Some(format!("probe {probe} goes to {:?}", after.upstream));
            }
            if let Some(news) = self.told(after).difference(&old.told(before)).next() {
                return Some(format!(
                    "of probe {probe}, the backend is newly told {news}"
                ));
            }
        }
        None
    }

    fn policy(&self, report: &Report) -> std::sync::Arc<Policy> {
        let routes = self.gateway.routes();
        let route = routes
            .iter()
            .find(|route| Some(&route.name) == report.route.as_ref());
        route.unwrap().policy.clone()
    }

    fn is_public(&self, report: &Report) -> bool {
        self.policy(report).authenticators.is_empty()
    }

    /// Under a split, the request might as well have gone to any of its upstreams.
    fn upstreams_for(&self, report: &Report) -> Vec<Option<String>> {
        match &self.policy(report).upstream {
            Some(UpstreamChoice::Split(split)) => split
                .live()
                .map(|(upstream, _)| Some(upstream.name.clone()))
                .collect(),
            _ => vec![report.upstream.clone()],
        }
    }

    /// Each header that the backend gets, but for the values of the random ids.
    fn told(&self, report: &Report) -> BTreeSet<String> {
        let request_id = self.gateway.config.headers.request_id.0.as_str();

        let mut told = BTreeSet::new();
        for (name, value) in &report.headers {
            let is_random = name == request_id || name == "traceparent";
            let value = if is_random { "" } else { value };
            told.insert(format!("{name}: {value}"));
        }
        told
    }
}

fn fixed_answer(report: &Report) -> Option<(Option<u16>, &str)> {
    let responds = report.steps.iter().any(|step| step.stage == "respond");
    responds.then_some((report.status, &report.body))
}

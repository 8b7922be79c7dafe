//! Some days of traffic, which fill a state folder or a store, and what a later gateway makes of it.

use serde_json::Value;

use super::V0_2_0;
use super::facts::Facts;
use super::requests::{self, Request};
use crate::harness::{Gateway, Site, stdout_of, stop};

/// So soon after the traffic that each token of its last day is still good.
pub const JUST_AFTER: &str = "2026-03-11 12:00:45";
pub const NEXT_DAY: &str = "2026-03-12 15:30:00";
pub const NEXT_WEEK: &str = "2026-03-17 10:00:00";

/// A quota then has another count for each of its day, its week and its month.
pub fn send_the_traffic_of_march(site: &Site) {
    send_at("2026-03-02 09:00:00", site, &["rate", "quota"]);
    send_at("2026-03-10 09:00:00", site, &["rate", "quota", "pruned"]);
    send_at("2026-03-11 12:00:00", site, &["rate", "quota", "used"]);
}

/// Runs a gateway for one round of the requests of these kinds.
pub fn send_at(time: &str, site: &Site, kinds: &[&str]) {
    let mut gateway = serve(time, site);
    for (name, request) in requests_of(kinds) {
        let expected = if name.ends_with("refused") { 401 } else { 200 };
        assert_eq!(request.send_to(&gateway).status, expected, "{name}");
    }
    stop(&mut gateway);
}

/// Notes the verdicts on the requests of these kinds, and the errors of a gateway that saves them.
pub fn note_verdicts(time: &str, site: &Site, kinds: &[&str], facts: &mut Facts) {
    let mut gateway = serve(time, site);
    for (name, request) in requests_of(kinds) {
        facts.add(&format!("{time} {name}"), request.outcome_at(&gateway));
    }
    stop(&mut gateway);

    let logs = gateway.logs();
    let errors = logs.iter().filter(|line| line["level"] == "error");
    let errors = Value::from_iter(errors.map(|line| line["message"].clone()));
    facts.add(&format!("{time} errors"), errors.to_string());
}

/// A whole month is read from rows of its own, and a part of one from those of its days.
pub fn note_usage(site: &Site, facts: &mut Facts) {
    for (by, from) in [
        ("tenant", "2026-03-01"),
        ("principal", "2026-03-10"),
        ("route", "2026-03-11"),
    ] {
        let arguments = format!("usage --json --by {by} --from {from} --to 2026-03-31");
        let arguments = Vec::from_iter(arguments.split(' '));
        let report = stdout_of(&mut V0_2_0.portcullis_at(JUST_AFTER, site, &arguments));

        for row in serde_json::from_slice::<Vec<Value>>(&report).unwrap() {
            for column in ["served", "refused", "charged"] {
                let subject = format!("usage from {from} of {by} {}", row[by]);
                facts.add(&subject, format!("{column} {}", row[column]));
            }
        }
    }
}

pub fn edit_config(site: &Site, old: &str, new: &str) {
    let config = site.read("gateway.toml");
    assert!(config.contains(old), "{old}");
    site.write("gateway.toml", config.replace(old, new));
}

fn serve(time: &str, site: &Site) -> Gateway {
    let gateway = site.launch(&mut V0_2_0.portcullis_at(time, site, &["run"]));
    if site.read("gateway.toml").contains("\n[store.") {
        gateway.logged(|line| line["message"] == "store is up");
    }
    gateway
}

/// A request's kind is the start of its name.
fn requests_of(kinds: &[&str]) -> impl Iterator<Item = (String, Request)> {
    let all = requests::read(V0_2_0, "counts/requests.toml").into_iter();
    all.filter(|(name, _)| kinds.iter().any(|kind| name.starts_with(kind)))
}

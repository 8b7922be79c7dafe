//! docs/reference/metrics.md, held to the metrics that the source declares and that a scrape shows.

use super::source::{self, find_all, groups};
use super::tables::{assert_agree, rows};
use crate::harness::*;

/// How a metric is made, its name, its help, and any labels.
const DECLARATION: &str = r#"(?x)
    (counter|histogram|gauge|IntCounter::new|single|family)\(
    \s* "(\w+)", \s* "[^"]*" ,? \s* (&\[[^\]]*\]|"\w+")?"#;

#[test]
fn every_metric_has_its_type_and_labels() {
    let mut declared = Vec::new();
    for [maker, name, labels] in groups::<3>(DECLARATION, &source::files("src/**/*.rs").concat()) {
        let kind = match maker.as_str() {
            "counter" | "IntCounter::new" => "counter",
            "histogram" => "histogram",
            _ => "gauge",
        };
        declared.push((name, kind.to_owned(), find_all(r"(\w+)", &labels)));
    }

    // This adds those of the process, and any that is declared in some other way.
    let (gateway, _backend) = Gateway::start("");
    let scrape = gateway.admin("/metrics").text();
    for [name, kind] in groups::<2>(r"# TYPE (?:portcullis_)?(\w+) (\w+)", &scrape) {
        if !declared.iter().any(|(known, ..)| *known == name) {
            declared.push((name, kind, Vec::new()));
        }
    }

    let documented = rows("metrics", "Metric").into_iter().map(|row| {
        let (name, labels) = (row.names("Metric").concat(), row.names("Labels"));
        format!("{name}: {} {labels:?}", row.cell("Type"))
    });
    let declared = declared.iter();
    assert_agree(
        documented,
        declared.map(|(name, kind, labels)| format!("{name}: {kind} {labels:?}")),
    );
}

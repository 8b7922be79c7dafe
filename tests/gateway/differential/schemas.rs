//! `refuse_unknown`, judged by the plain model in `tests/clients/schema_model.py`.
//!
//! A case is one generated schema with its bodies. Two things are not generated, since the
//! gateway and Python's `jsonschema` differ on them:
//!
//! - `dependencies` after draft 7, which the gateway still heeds.
//! - `contains` with `unevaluatedItems` in 2019-09, where Python follows 2020-12.

use std::process::Command;

use proptest::test_runner::{RngSeed, contextualize_config};
use serde::Deserialize;
use serde_json::Value;

use crate::harness::*;

#[derive(Deserialize)]
struct Case {
    schema: Value,
    samples: Vec<Sample>,
}

/// A body, and what the model makes of it.
#[derive(Deserialize)]
struct Sample {
    body: Value,
    /// The same body as a form or a query, if it can be one.
    form: Option<String>,
    valid: bool,
    unknown: Vec<String>,
}

fn generate() -> Vec<Case> {
    let config = contextualize_config(seeded(150));
    let RngSeed::Fixed(seed) = config.rng_seed else {
        panic!("the run has no seed");
    };

    let output = stdout_of(
        Command::new(repo(".tools/venv/bin/python"))
            .arg(repo("tests/clients/schema_model.py"))
            .args([seed.to_string(), config.cases.to_string()]),
    );
    serde_json::from_slice(&output).unwrap()
}

fn serve(cases: &[Case], backend: &Backend) -> Gateway {
    let site = Site::new();
    let mut config = String::new();
    for (index, case) in cases.iter().enumerate() {
        site.write(&format!("{index}.json"), case.schema.to_string());
        for part in ["body", "query"] {
            config += &format!(
                r#"
                [[route]]
                match = "/{part}/{index}"
                auth = "none"
                validate = {{ refuse_unknown = true, {part} = "{index}.json" }}
                "#
            );
        }
    }
    site.start(&backend.url, &config)
}

/// Sends a sample in every way that it can be sent.
fn send(gateway: &Gateway, route: usize, sample: &Sample) -> Vec<Reply> {
    let post = format!("POST /body/{route}");
    let mut replies = vec![gateway.send(&post, &[JSON], sample.body.to_string())];
    if let Some(form) = &sample.form {
        replies.push(gateway.send(&post, &[FORM], form));
        replies.push(gateway.get(&format!("/query/{route}?{form}"), &[]));
    }
    replies
}

fn agrees(sample: &Sample, reply: &Reply) -> bool {
    if !sample.valid {
        // That message is left for a failure that the gateway could not find.
        return reply.status == 422 && !reply.text().contains("\"is not valid\"");
    }
    let status = if sample.unknown.is_empty() { 200 } else { 422 };
    reply.status == status && reply.failing_fields() == sample.unknown.join(" ")
}

#[test]
fn unknown_fields_are_those_that_the_model_finds() {
    let cases = generate();
    let (mut admitted, mut unknown, mut invalid) = (0, 0, 0);
    let mut differences = Vec::new();

    for batch in cases.chunks(150) {
        let backend = Backend::start();
        let gateway = serve(batch, &backend);

        for (route, case) in batch.iter().enumerate() {
            for sample in &case.samples {
                for reply in send(&gateway, route, sample) {
                    match (sample.valid, sample.unknown.is_empty()) {
                        (true, true) => admitted += 1,
                        (true, false) => unknown += 1,
                        (false, _) => invalid += 1,
                    }
                    if !agrees(sample, &reply) {
                        differences.push(format!(
                            "{}\n  body {}\n  model: valid {}, unknown {:?}\n  gateway: {}",
                            case.schema,
                            sample.body,
                            sample.valid,
                            sample.unknown,
                            reply.text()
                        ));
                    }
                }
            }
        }
    }

    println!("{admitted} to admit, {unknown} with unknown fields, {invalid} invalid");
    differences.sort_by_key(String::len);
    assert!(
        differences.is_empty(),
        "{} differ; the shortest:\n{}",
        differences.len(),
        differences[..differences.len().min(5)].join("\n")
    );
    assert!(
        admitted.min(unknown).min(invalid) >= cases.len(),
        "one kind of verdict is rare"
    );
}

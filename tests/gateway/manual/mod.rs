//! The manual, held to the binary.

mod commands;
mod config;
mod links;
mod log;
mod markdown;
mod metrics;
mod reasons;
mod source;
mod tables;

use crate::harness::*;
use markdown::Page;

/// Their blocks are whole configs, which have tests of their own.
const WHOLE_CONFIGS: [&str; 2] = ["docs/recipes", "docs/tutorial.md"];

#[test]
fn every_config_block_loads() {
    let (site, mut loaded) = (Site::new(), 0);
    site.write("api.yaml", "openapi: 3.1.0");
    let pages = Page::under("docs")
        .into_iter()
        .chain([Page::read("README.md")])
        .filter(|page| !WHOLE_CONFIGS.iter().any(|path| page.path.starts_with(path)));

    for Page { path, text } in pages {
        for block in text
            .split("```toml\n")
            .skip(1)
            .map(|rest| rest.split("```").next().unwrap())
        {
            site.write("block.toml", block);
            let (config, command) = match block.lines().next().unwrap() {
                "[[key]]" => (
                    r#"
                    [auth.a]
                    type = "api_key"
                    file = "block.toml"
                    "#
                    .into(),
                    ["check", "--json"],
                ),
                "[revoked]" => (
                    format!(
                        r#"
                        {JWT_AUTH}
                        revocation = {{ file = "block.toml", token = "{{jti}}" }}
                        "#
                    ),
                    ["check", "--json"],
                ),
                "[[test]]" => (
                    format!(
                        r#"
                        {JWT_AUTH}

                        [[route]]
                        match = "/{{*rest}}"
                        auth = "users"
                        roles = "admin"
                        "#
                    ),
                    ["test", "block.toml"],
                ),
                _ => (block.to_owned(), ["explain", "GET"]),
            };
            site.configure(NOWHERE, &config);
            let (status, output) = site.cli(
                &[
                    &command[..],
                    if command[0] == "explain" { &["/"] } else { &[] },
                ]
                .concat(),
            );

            assert_eq!(status, 0, "{}: {output}", path.display());
            loaded += 1;
        }
    }

    assert!(loaded >= 10);
}

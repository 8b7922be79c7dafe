//! Every TOML block in the manual loads.

use crate::harness::*;

#[test]
fn every_config_block_loads() {
    let (site, mut loaded) = (Site::new(), 0);
    for page in std::fs::read_dir(repo("docs")).unwrap().map(|entry| entry.unwrap().path()).chain([repo("README.md")]) {
        let text = std::fs::read_to_string(&page).unwrap();
        for block in text.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap()) {
            site.write("block.toml", block);
            let (config, command) = match block.lines().next().unwrap() {
                "[[key]]" => ("[auth.a]\ntype = \"api_key\"\nfile = \"block.toml\"".into(), ["check", "--json"]),
                "[revoked]" => (
                    format!("{JWT_AUTH}revocation = {{ file = \"block.toml\", token = \"{{jti}}\" }}"),
                    ["check", "--json"],
                ),
                "[[test]]" => (
                    format!("{JWT_AUTH}[[route]]\nmatch = \"/{{*rest}}\"\nauth = \"users\"\nroles = \"admin\""),
                    ["test", "block.toml"],
                ),
                _ => (block.to_owned(), ["explain", "GET"]),
            };
            site.configure("http://127.0.0.1:1", &config);
            let (status, output) =
                site.cli(&[&command[..], if command[0] == "explain" { &["/"] } else { &[] }].concat());
            assert_eq!(status, 0, "{}: {output}", page.display());
            loaded += 1;
        }
    }
    assert!(loaded >= 10);
}

//! The tutorial and the pages of docs/recipes, run as they are written but for their addresses.
//!
//! Nothing here contacts a provider. A config that names one is only checked, or is served with a
//! local key in place of the provider's.

mod frameworks;
mod providers;
mod proxies;
mod services;
mod tutorial;

use std::process::Command;
use std::sync::LazyLock;

use regex::{NoExpand, Regex};
use serde_json::{Value, json};

use crate::harness::*;

/// The backends that the pages name.
const BACKEND: &str = "http://127.0.0.1:3000";
const SECOND_BACKEND: &str = "http://127.0.0.1:3001";

/// What the pages ask their reader to set.
const ENVIRONMENT: [(&str, &str); 5] = [
    ("ADMIN_TOKEN", SECRET),
    ("MODEL_AUTHORIZATION", "Bearer the-servers-own"),
    ("OIDC_SECRET", SECRET),
    ("REDIS_URL", "redis://127.0.0.1:1"),
    ("SESSION_SECRET", SECRET),
];

/// Stands in for the key of every provider.
static PROVIDER: LazyLock<Signer> = LazyLock::new(|| Signer::new("RS256"));

/// The language and the text of each fenced block of a page.
fn fenced(page: &str) -> impl Iterator<Item = (&str, &str)> {
    let blocks = page.split("```").skip(1).step_by(2);
    blocks.map(|block| block.split_once('\n').unwrap())
}

fn is_policy_test(toml: &str) -> bool {
    toml.starts_with("[[test]]")
}

/// A page, and a folder with the files that its reader supplies.
struct Recipe {
    page: String,
    site: Site,
}

impl Recipe {
    fn open(name: &str) -> Self {
        let page = std::fs::read_to_string(repo(&format!("docs/recipes/{name}.md"))).unwrap();
        let site = Site::new();
        site.certify();
        site.write("keys.toml", "");

        Self { page, site }
    }

    /// Makes the page name something else, such as a server of the test's. A longer port that
    /// starts alike is left as it is.
    #[track_caller]
    fn replacing(mut self, written: &str, actual: &str) -> Self {
        let whole = Regex::new(&format!(r"{}\b", regex::escape(written))).unwrap();
        assert!(whole.is_match(&self.page), "the page lacks {written}");

        self.page = whole.replace_all(&self.page, NoExpand(actual)).into();
        self
    }

    fn blocks(&self, language: &str) -> Vec<&str> {
        let blocks = fenced(&self.page).filter(|block| block.0 == language);
        blocks.map(|(_, text)| text).collect()
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.site.command(arguments);
        command.envs(ENVIRONMENT);
        command
    }

    /// Writes a config of the page, with free ports and the keys of [`PROVIDER`].
    fn install(&self, config: &str) {
        static ADDRESS: LazyLock<Regex> =
            LazyLock::new(|| Regex::new(r#"(?m)^(address|admin) = "[^"]*""#).unwrap());
        static KEYS: LazyLock<Regex> =
            LazyLock::new(|| Regex::new("(?m)^(discover|jwks_url|public_key) = .*").unwrap());
        assert!(!config.contains("\"oidc\""), "it would call its provider");

        let config = ADDRESS.replace_all(config, r#"$1 = "127.0.0.1:0""#);
        let config = KEYS.replace_all(&config, r#"public_key = "provider.pem""#);
        if config.contains("provider.pem") {
            self.site.write("provider.pem", PROVIDER.pem());
        }

        let mut config: toml::Table = config.parse().unwrap();
        let server = config.entry("server").or_insert(toml::Table::new().into());
        let server = server.as_table_mut().unwrap();
        server.insert("admin".into(), "127.0.0.1:0".into());
        self.site.write("gateway.toml", config.to_string());
    }

    fn launch(&self) -> Gateway {
        self.site.launch(&mut self.command(&["run"]))
    }

    /// Serves the page's first config.
    fn serve(&self) -> Gateway {
        self.install(self.blocks("toml")[0]);
        self.launch()
    }

    /// Runs the page's first commands beside its first config, and returns the keys they print.
    fn make_keys(&self) -> Vec<String> {
        self.install(self.blocks("toml")[0]);

        let mut shell = self.site.shell(self.blocks("sh")[0]);
        let output = shell.envs(ENVIRONMENT).output().unwrap();
        assert!(output.status.success(), "{output:?}");

        let printed = String::from_utf8(output.stdout).unwrap();
        printed.lines().map(str::to_owned).collect()
    }
}

#[test]
fn every_config_is_whole_and_passes_the_tests_on_its_page() {
    let index = Recipe::open("README").page;
    let password = htpasswd("-B", "ann", "pw");
    let cluster_keys = json!({ "keys": [PROVIDER.jwk(json!({}))] });

    for file in std::fs::read_dir(repo("docs/recipes")).unwrap() {
        let file = file.unwrap().file_name().into_string().unwrap();
        if file == "README.md" {
            continue;
        }
        assert!(index.contains(&format!("({file})")), "{file} is not listed");

        let recipe = Recipe::open(file.trim_end_matches(".md"));
        recipe.site.write("staff.htpasswd", &password);
        recipe.site.write("cluster.jwks", cluster_keys.to_string());

        let blocks = recipe.blocks("toml");
        assert!(!blocks.is_empty(), "{file} has no config");
        for block in blocks {
            let (name, arguments) = if is_policy_test(block) {
                ("tests.toml", ["test", "tests.toml"])
            } else {
                ("gateway.toml", ["check", "--strict"])
            };
            recipe.site.write(name, block);

            let output = recipe.command(&arguments).output().unwrap();
            let printed = [output.stdout, output.stderr].concat();
            let printed = String::from_utf8_lossy(&printed);
            assert!(output.status.success(), "{file}: {printed}");
        }
    }
}

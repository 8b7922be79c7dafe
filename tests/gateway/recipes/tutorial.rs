//! docs/tutorial.md, followed block by block.

use super::*;

/// Someone with an empty folder and three terminals.
struct Reader {
    site: Site,
    /// The tables of `gateway.toml`, in their order.
    tables: Vec<String>,
    admin_port: u16,
    api_port: u16,
    api: Option<Process>,
    gateway: Option<Gateway>,
    /// The shell variables that were set so far, as `declare` prints them.
    variables: String,
}

impl Reader {
    fn follow(&mut self, language: &str, block: &str) {
        match (language, block.trim_end()) {
            ("python", _) => self.site.write("api.py", block),
            ("toml", _) if is_policy_test(block) => self.site.write("gateway.tests.toml", block),
            ("toml", tables) => self.add_to_config(tables),
            ("sh", "python3 api.py") => {
                let mut api = self.site.shell("exec python3 api.py 2>api.log");
                self.api = Some(Process::start(&mut api));
                await_port("the API", self.api_port);
            }
            ("sh", "portcullis run") => {
                if let Some(running) = &mut self.gateway {
                    stop(running);
                }
                self.gateway = Some(self.site.launch(&mut self.site.command(&["run"])));
            }
            ("console", session) => {
                for step in format!("\n{session}").split("\n$ ").skip(1) {
                    let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
                    self.run(command, expected);
                }
            }
            _ => panic!("a block that the test cannot follow: {block}"),
        }
    }

    fn add_to_config(&mut self, block: &str) {
        let is_defaults = |table: &str| table.starts_with("[defaults]");
        for table in block.split("\n\n") {
            match self.tables.iter_mut().find(|old| is_defaults(old)) {
                Some(old) if is_defaults(table) => *old = table.into(),
                _ => self.tables.push(table.into()),
            }
        }

        // The one addition comes last, so that line numbers are the reader's.
        let admin = format!("[server]\nadmin = \"127.0.0.1:{}\"", self.admin_port);
        let config = format!("{}\n\n{admin}\n", self.tables.join("\n\n"));
        self.site.write("gateway.toml", config);
    }

    /// Runs a command, whose output must be `expected`. There, `...` stands for any text.
    fn run(&mut self, command: &str, expected: &str) {
        // A reader is slower than the gateway's watch on its files.
        if command.starts_with("curl") {
            assert!(self.gateway.as_ref().unwrap().reload());
        }

        let variable = command.split_once("=$(").map(|(name, _)| name);
        let script = match variable {
            Some(name) => format!("{}{command}\ndeclare -p {name}", self.variables),
            None => format!("{}{command}", self.variables),
        };
        let output = self
            .site
            .shell(&script)
            .env("no_proxy", "*")
            .output()
            .unwrap();
        let widens = command.starts_with("portcullis diff");
        assert_eq!(
            output.status.code(),
            Some(widens.into()),
            "{command}: {output:?}"
        );

        let printed = String::from_utf8(output.stdout).unwrap();
        if variable.is_some() {
            self.variables += &printed;
            return;
        }

        let pieces: Vec<_> = expected.split("...").map(regex::escape).collect();
        let pattern = Regex::new(&format!("(?s)^{}$", pieces.join(".*"))).unwrap();
        assert!(
            pattern.is_match(printed.trim_end()),
            "{command}:\n{printed}"
        );
    }
}

#[test]
fn a_reader_sees_what_the_tutorial_shows() {
    let page = std::fs::read_to_string(repo("docs/tutorial.md")).unwrap();
    let (steps, service) = page.split_once("Run it as a service").unwrap();

    let ports = ["3000", "8080", "8443", "9480"].map(|written| (written, free_port()));
    let written = Regex::new("3000|8080|8443|9480").unwrap();
    let steps = written.replace_all(steps, |found: &regex::Captures| {
        let port = ports.iter().find(|port| port.0 == &found[0]).unwrap();
        port.1.to_string()
    });

    let mut reader = Reader {
        site: Site::new(),
        tables: Vec::new(),
        api_port: ports[0].1,
        admin_port: ports[3].1,
        api: None,
        gateway: None,
        variables: String::new(),
    };
    for (language, block) in fenced(&steps) {
        reader.follow(language, block);
    }
    stop(reader.gateway.as_mut().unwrap());

    // Serving this one would call a CA and a provider.
    let (_, production) = fenced(service).next().unwrap();
    let site = &reader.site;
    site.write(
        "gateway.toml",
        production.replace("/var/lib/portcullis", "state"),
    );
    succeed(&mut site.command(&["check", "--strict"]));
    succeed(&mut site.command(&["test", "gateway.tests.toml"]));
}

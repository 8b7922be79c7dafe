use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use super::{Process, await_port, eventually, free_port, repo, succeed, unindent};

/// A server that a store may be.
#[derive(Clone, Copy, Debug)]
pub enum Flavour {
    Redis,
    Valkey,
}

impl Flavour {
    pub const BOTH: [Self; 2] = [Self::Redis, Self::Valkey];

    /// As [`Redis::start_on`], on a free port.
    pub fn start(self, settings: &str) -> Redis {
        Redis::launch(self, free_port(), settings)
    }

    fn program(self) -> PathBuf {
        match self {
            Self::Redis => "redis-server".into(),
            Self::Valkey => VALKEY.clone(),
        }
    }
}

static VALKEY: LazyLock<PathBuf> = LazyLock::new(|| {
    let mut find = Command::new("find");
    find.arg(repo(".tools/venv/"))
        .args(["-name", "valkey-server"]);
    let found = succeed(&mut find);
    let first = found.lines().next();
    first.expect("scripts/setup installs Valkey").into()
});

/// A real `redis-server` or `valkey-server`.
pub struct Redis {
    pub port: u16,
    pub process: Process,
    pub folder: tempfile::TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::start_on(free_port(), "")
    }

    /// `settings` are further lines of its config file.
    /// It is Redis, or Valkey if `TEST_ON_VALKEY` is set.
    pub fn start_on(port: u16, settings: &str) -> Self {
        match std::env::var_os("TEST_ON_VALKEY") {
            Some(_) => Self::launch(Flavour::Valkey, port, settings),
            None => Self::launch(Flavour::Redis, port, settings),
        }
    }

    /// Three masters that share the slots.
    pub fn cluster() -> [Self; 3] {
        let nodes = [(); 3].map(|()| {
            Self::start_on(
                free_port(),
                &format!(
                    r#"
                    cluster-enabled yes
                    cluster-port {}
                    "#,
                    free_port()
                ),
            )
        });
        let mut create = Command::new("redis-cli");
        create
            .args(["--cluster", "create"])
            .args(nodes.iter().map(|node| format!("127.0.0.1:{}", node.port)))
            .arg("--cluster-yes");

        assert!(create.stdout(Stdio::null()).status().unwrap().success());
        eventually("the cluster", || {
            nodes
                .iter()
                .all(|node| {
                    node.command::<String>(&["CLUSTER", "INFO"])
                        .contains("state:ok")
                })
                .then_some(())
        });

        nodes
    }

    fn launch(flavour: Flavour, port: u16, settings: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(
            folder.path().join("redis.conf"),
            unindent(&format!(
                r#"
                bind 127.0.0.1
                port {port}
                save ""
                {settings}
                "#
            )),
        )
        .unwrap();
        let mut command = Command::new(flavour.program());
        command.arg("redis.conf").args(
            settings
                .contains("sentinel monitor")
                .then_some("--sentinel"),
        );
        let process = Process::start(command.current_dir(&folder).stdout(Stdio::null()));
        await_port("redis-server", port);
        Self {
            port,
            process,
            folder,
        }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// The config of this server as `[store.shared]`. Further keys of it may follow.
    pub fn as_store(&self) -> String {
        format!("\n[store.shared]\nurl = \"{}\"\n", self.url())
    }

    /// Runs commands that are written as at a prompt, with `;` between them.
    pub fn run(&self, commands: &str) {
        for command in commands.split(';') {
            self.command::<()>(&command.split_whitespace().collect::<Vec<_>>());
        }
    }

    pub fn command<T: redis::FromRedisValue>(&self, words: &[&str]) -> T {
        let mut connection = redis::Client::open(self.url())
            .unwrap()
            .get_connection()
            .unwrap();
        redis::cmd(words[0])
            .arg(&words[1..])
            .query(&mut connection)
            .unwrap()
    }
}

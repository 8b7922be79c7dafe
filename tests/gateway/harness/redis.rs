use std::process::{Command, Stdio};

use super::{Process, await_port, free_port, unindent};

/// A real `redis-server`.
pub struct Redis {
    pub port: u16,
    pub process: Process,
    _folder: tempfile::TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::start_on(free_port(), "")
    }

    /// `settings` are further lines of its config file.
    pub fn start_on(port: u16, settings: &str) -> Self {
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
        let mut command = Command::new("redis-server");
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
            _folder: folder,
        }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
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

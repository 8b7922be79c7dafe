//! A real Redis, on a Unix socket.

use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use crate::config::{Document, Files, KeyPath, LoadMode, Loader, ReloadCache};
use crate::outbound::Store;

pub struct Redis {
    process: Child,
    folder: tempfile::TempDir,
}

impl Redis {
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let arguments = ["--port", "0", "--unixsocket", "redis.sock", "--save", ""];
        let process = Command::new("redis-server")
            .args(arguments)
            .current_dir(&folder)
            .stdout(Stdio::null())
            .spawn();
        Self {
            process: process.expect("redis-server, which `make test` installs"),
            folder,
        }
    }

    pub fn connect(&self) -> redis::Connection {
        let client = redis::Client::open(format!(
            "redis+unix://{}/redis.sock",
            self.folder.path().display()
        ))
        .unwrap();
        let attempt = |_| {
            client
                .get_connection()
                .inspect_err(|_| std::thread::sleep(Duration::from_millis(20)))
                .ok()
        };
        (0..500).find_map(attempt).expect("redis-server starts")
    }

    pub fn as_store(&self) -> Arc<Store> {
        let folder = self.folder.path();
        let text = format!(
            "url = 'unix://{}/redis.sock'\ntimeout = '20s'",
            folder.display()
        );
        let document = Document::new(&folder.join("gateway.toml"), text);
        let (mut files, previous) = (Files::default(), ReloadCache::default());
        let mut loader = Loader::new(&document, LoadMode::Serve, &mut files, &previous);

        let config = document.parse().unwrap();
        Store::compile(&mut loader, &KeyPath::default(), "batched", &config).unwrap()
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

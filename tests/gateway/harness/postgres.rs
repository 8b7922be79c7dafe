use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use super::{Site, free_port};

/// A real PostgreSQL, with no TLS.
pub struct Postgres {
    pub url: String,
    folder: Site,
}

impl Postgres {
    pub fn start(sql: &str) -> Self {
        let port = free_port();
        let database = Self {
            url: format!("postgres://test@127.0.0.1:{port}/postgres"),
            folder: Site::new(),
        };
        std::fs::set_permissions(
            database.folder.path(""),
            std::fs::Permissions::from_mode(0o777),
        )
        .unwrap();
        database.folder.write("start.sql", sql);
        assert!(database.run(&format!(
            r#"initdb -A trust -U test -N data && pg_ctl -D data -l log -o '-h 127.0.0.1 -p {port} -k ""' -w start && psql -v ON_ERROR_STOP=1 -f start.sql {}"#,
            database.url
        )));
        database
    }

    /// PostgreSQL refuses to run as root.
    fn run(&self, script: &str) -> bool {
        let as_root = rustix::process::geteuid().is_root();
        let mut shell = Command::new(if as_root { "/usr/sbin/runuser" } else { "env" });
        shell.args(
            as_root
                .then_some(["-u", "postgres", "--"])
                .into_iter()
                .flatten(),
        );
        let script =
            format!("for bin in /usr/lib/postgresql/*/bin; do PATH=$bin:$PATH; done; {script}");
        shell
            .args(["sh", "-c", &script])
            .current_dir(self.folder.path(""))
            .stdout(Stdio::null())
            .status()
            .unwrap()
            .success()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.run("pg_ctl -D data -m immediate stop");
    }
}

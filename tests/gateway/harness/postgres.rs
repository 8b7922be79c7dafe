use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use super::{Site, free_port, succeed};

/// A real PostgreSQL.
pub struct Postgres {
    pub url: String,
    pub port: u16,
    folder: Site,
}

impl Postgres {
    /// With no TLS.
    pub fn start(sql: &str) -> Self {
        Self::launch(Site::new(), "true", sql)
    }

    /// With TLS by the site's `server.pem`. The user `certified` needs a certificate of its
    /// `ca.pem`, and the user `secret` a password.
    pub fn start_with_tls(site: &Site, sql: &str) -> Self {
        let folder = Site::new();
        for name in ["server.pem", "server.key", "ca.pem"] {
            folder.write(name, site.read(name));
        }
        folder.write(
            "pg_hba.conf",
            "hostssl all certified all cert\n\
             host all secret all scram-sha-256\n\
             host all test all trust\n",
        );
        folder.write(
            "postgresql.auto.conf",
            "ssl = on\nssl_cert_file = 'server.pem'\nssl_ca_file = 'ca.pem'\n",
        );
        Self::launch(folder, "install -m 600 server.* ca.pem *.conf data", sql)
    }

    fn launch(folder: Site, prepare: &str, sql: &str) -> Self {
        let port = free_port();
        let open_to_all = std::fs::Permissions::from_mode(0o777);
        std::fs::set_permissions(folder.path(""), open_to_all).unwrap();

        let database = Self {
            url: format!("postgres://test@127.0.0.1:{port}/postgres"),
            port,
            folder,
        };
        let options = format!(r#"-h 127.0.0.1 -p {port} -k "" -F"#);
        assert!(database.run(&format!(
            "initdb -A trust -U test -N data && {prepare} && \
             pg_ctl -D data -l log -o '{options}' -w start"
        )));

        database.sql(sql);
        database
    }

    /// `psql`, set to print bare values, with none of the user's own files.
    pub fn psql(&self, url: &str, sql: &str) -> Command {
        // Debian's `psql` is a Perl script that takes longer to start than the real one to finish.
        let versions = std::fs::read_dir("/usr/lib/postgresql")
            .into_iter()
            .flatten();
        let real = versions
            .flatten()
            .map(|version| version.path().join("bin/psql"))
            .max();

        let mut psql = Command::new(real.unwrap_or_else(|| "psql".into()));
        psql.args(["-XqAtw", "-d", url, "-c", sql])
            .env("HOME", self.folder.path(""));
        psql
    }

    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        succeed(&mut self.psql(&self.url, sql)).trim_end().into()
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

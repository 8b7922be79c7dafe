use std::process::Command;

use super::{Process, Site, await_port, free_port, unindent};

/// A real nginx, as one process with one `server` on loopback.
pub struct Nginx {
    /// "127.0.0.1:PORT".
    pub address: String,
    _process: Process,
}

impl Nginx {
    /// `listen` is the options of that directive, such as "ssl http2". `server` is the rest of the
    /// block, and may name the site's files.
    pub fn start(site: &Site, listen: &str, server: &str) -> Self {
        let port = free_port();
        let (address, name) = (format!("127.0.0.1:{port}"), format!("nginx-{port}"));
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {name}-{kind};\n"))
            .concat();
        let config = format!(
            r#"
            daemon off;
            master_process off;
            pid {name}.pid;
            events {{}}
            http {{
                access_log off;
                {temporary}
                server {{
                    listen {address} {listen};
                    {server}
                }}
            }}
            "#
        );
        site.write(&format!("{name}.conf"), unindent(&config));

        let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
        let process = Process::start(
            Command::new("nginx")
                .env("PATH", path)
                .args(["-e", "stderr", "-c", &format!("{name}.conf"), "-p"])
                .arg(site.path("")),
        );
        await_port("nginx", port);
        Self {
            address,
            _process: process,
        }
    }
}

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use serde_json::Value;

use super::{
    Backend, Ca, PLAIN, Process, Reply, client, connect, eventually, read_reply, unindent,
};

/// A scratch folder for a config and the files that it names.
#[derive(Clone)]
pub struct Site(Arc<tempfile::TempDir>);

impl Site {
    pub fn new() -> Self {
        Self(Arc::new(tempfile::tempdir().unwrap()))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// Writes the certificate that [`TLS`](super::TLS) names, and its CA as `ca.pem`.
    pub fn certify(&self) -> Ca {
        let ca = Ca::new(self, "ca");
        ca.issue(self, "server", |_| {});
        ca
    }

    /// Writes `gateway.toml`. Unless `config` has its own, it gains a plain listener and an admin
    /// address on free ports, and `backend` as the default upstream, `api`. It is written
    /// without its indentation, so its line numbers count from its first line of TOML.
    pub fn configure(&self, backend: &str, config: &str) {
        let mut config = unindent(config);

        for (table, key, value) in [
            ("[server]", "admin =", "127.0.0.1:0"),
            ("[defaults]", "upstream =", "api"),
        ] {
            if !config.contains(table) {
                config += &format!("\n{table}\n");
            }
            if !config
                .split(table)
                .nth(1)
                .unwrap()
                .split("\n[")
                .next()
                .unwrap()
                .contains(&format!("\n{key}"))
            {
                config = config.replacen(table, &format!("{table}\n{key} \"{value}\""), 1);
            }
        }

        if !config.contains("[[listener]]") {
            config += PLAIN;
        }
        if !config.contains("[upstream.api]") {
            config += &format!(
                r#"
                [upstream.api]
                servers = "{backend}"
                "#
            );
        }

        self.write("gateway.toml", unindent(&config));
    }

    /// The binary, set to run in this folder.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_portcullis"));
        command.args(arguments).current_dir(self.0.path());
        command
    }

    /// Runs `script` here as a user's shell would, with the binary installed.
    pub fn shell(&self, script: &str) -> Command {
        let installed = Path::new(env!("CARGO_BIN_EXE_portcullis"))
            .parent()
            .unwrap();
        let path = format!("{}:{}", installed.display(), std::env::var("PATH").unwrap());

        let mut command = Command::new("bash");
        command.args(["-ec", script]);
        command.env("PATH", path).current_dir(self.0.path());
        command
    }

    /// Runs the binary to its end: the exit status, and standard output followed by standard error.
    pub fn cli(&self, arguments: &[&str]) -> (i32, String) {
        let output = self.command(arguments).output().unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    }

    /// What the binary prints with `--json`, whatever its exit status.
    #[track_caller]
    pub fn report(&self, arguments: &[&str]) -> Value {
        let (_, output) = self.cli(&[arguments, &["--json"]].concat());
        serde_json::from_str(&output).expect(&output)
    }

    pub fn curl(&self, arguments: &[&str]) -> Reply {
        client::curl(self.0.path(), arguments)
    }

    pub fn start(&self, backend: &str, config: &str) -> Gateway {
        self.configure(backend, config);
        self.launch(&mut self.command(&["run"]))
    }

    /// `portcullis ARGUMENTS` under the shell's `ulimit` with each of these options.
    pub fn capped(&self, caps: &[&str], arguments: &str) -> Command {
        let caps: String = caps.iter().map(|cap| format!("ulimit {cap} && ")).collect();
        let mut command = Command::new("sh");
        command
            .args([
                "-c",
                &format!("{caps}exec \"$0\" {arguments}"),
                env!("CARGO_BIN_EXE_portcullis"),
            ])
            .current_dir(self.path(""));
        command
    }

    /// Starts `command`, and waits until it serves.
    pub fn launch(&self, command: &mut Command) -> Gateway {
        let log = self.path(&format!("output-{}.log", fastrand::u64(..)));
        let output = File::options()
            .create(true)
            .append(true)
            .open(&log)
            .unwrap();
        let process = Process::start(command.stdout(output.try_clone().unwrap()).stderr(output));
        let mut gateway = Gateway {
            site: self.clone(),
            process,
            log,
            addresses: Vec::new(),
            admin: String::new(),
        };
        gateway.admin = eventually("the gateway to start", || {
            assert!(
                gateway.process.0.try_wait().unwrap().is_none(),
                "the gateway ended:\n{}",
                gateway.output()
            );
            gateway
                .logs()
                .iter()
                .find(|line| line["message"] == "started")
                .map(|line| line["admin"].as_str().unwrap().into())
        });
        let listening = gateway
            .logs()
            .into_iter()
            .filter(|line| line["message"] == "listening");
        gateway.addresses = listening
            .map(|line| line["address"].as_str().unwrap().into())
            .collect();
        gateway
    }
}

pub struct Gateway {
    pub site: Site,
    pub process: Process,
    /// Each listener's "127.0.0.1:PORT", in the config's order.
    pub addresses: Vec<String>,
    pub admin: String,
    log: PathBuf,
}

impl Gateway {
    /// A gateway in front of a new backend that answers "ok".
    pub fn start(config: &str) -> (Self, Backend) {
        let backend = Backend::start();
        (Site::new().start(&backend.url, config), backend)
    }

    pub fn get(&self, target: &str, headers: &[&str]) -> Reply {
        self.send(&format!("GET {target}"), headers, "")
    }

    /// Sends "METHOD /target" to the first listener exactly as spelt, with whole header lines.
    /// `Host: localhost` and the body's length are added unless given.
    pub fn send(&self, request: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Reply {
        exchange(&self.addresses[0], request, headers, body.as_ref())
    }

    pub fn admin(&self, path: &str) -> Reply {
        exchange(&self.admin, &format!("GET {path}"), &[], b"")
    }

    /// Waits until `/readyz` answers with `status`.
    #[track_caller]
    pub fn await_readyz(&self, status: u16) {
        eventually(&format!("/readyz to answer {status}"), || {
            (self.admin("/readyz").status == status).then_some(())
        });
    }

    /// The sum of the series of `portcullis_NAME` whose labels contain all of `labels`.
    pub fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let (text, name) = (self.admin("/metrics").text(), format!("portcullis_{name}"));
        let series = text.lines().filter(|line| {
            line.split(['{', ' ']).next() == Some(&name)
                && labels.iter().all(|label| line.contains(label))
        });
        series
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    /// Waits until [`Self::metric`] is `value`.
    #[track_caller]
    pub fn await_metric(&self, name: &str, labels: &[&str], value: f64) {
        eventually(&format!("{name}{labels:?} to be {value}"), || {
            (self.metric(name, labels) == value).then_some(())
        });
    }

    pub fn output(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    pub fn logs(&self) -> Vec<Value> {
        self.output()
            .lines()
            .filter_map(|line| serde_json::from_str(line).ok())
            .collect()
    }

    /// Waits for a log line that fits.
    #[track_caller]
    pub fn logged(&self, fits: impl Fn(&Value) -> bool) -> Value {
        eventually("a log line", || self.logs().into_iter().find(&fits))
    }

    /// The precise reason that the log gives for a refusal.
    #[track_caller]
    pub fn reason(&self, reply: &Reply) -> String {
        let id = reply.header("x-request-id").unwrap();

        // Only its own lines are parsed, since a test may ask this of thousands of requests.
        let line = eventually("a request's log line", || {
            self.output()
                .lines()
                .filter(|line| line.contains(&id))
                .filter_map(|line| serde_json::from_str::<Value>(line).ok())
                .find(|line| line["request_id"] == id)
        });
        line["reason"].as_str().unwrap_or("admitted").into()
    }

    /// "admitted", or the reason, for a GET of `/` with this header line.
    #[track_caller]
    pub fn verdict(&self, header: &str) -> String {
        self.reason(&self.get("/", &[header]))
    }

    /// A figure of the process's memory in KiB, such as "VmRSS" or, for its peak, "VmHWM".
    pub fn memory(&self, figure: &str) -> u64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.process.0.id())).unwrap();
        status
            .split(&format!("{figure}:"))
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }

    /// A request to the first listener over TLS, under `ca.pem`, with the certificate `NAME.pem` if any.
    pub fn https(&self, path: &str, name: Option<&str>, arguments: &[&str]) -> Reply {
        let (url, pair) = (
            format!("https://{}{path}", self.addresses[0]),
            name.map(|name| [format!("{name}.pem"), format!("{name}.key")]),
        );
        let identity = pair
            .iter()
            .flat_map(|[cert, key]| ["--cert", cert, "--key", key]);
        self.site.curl(
            &["--cacert", "ca.pem", &url]
                .into_iter()
                .chain(identity)
                .chain(arguments.iter().copied())
                .collect::<Vec<_>>(),
        )
    }

    /// Sends SIGHUP, and says whether the files were accepted.
    pub fn reload(&self) -> bool {
        let outcomes = || {
            self.logs()
                .into_iter()
                .filter(|line| line["trigger"] == "signal")
                .collect::<Vec<_>>()
        };
        let before = outcomes().len();
        self.process.signal("HUP");
        eventually("a reload", || {
            outcomes()
                .get(before)
                .map(|line| line["message"] == "reloaded")
        })
    }
}

/// Waits for the first such line.
pub fn times_logged(gateway: &Gateway, message: &str) -> usize {
    gateway.logged(|line| line["message"] == message);
    let lines = gateway.logs().into_iter();
    lines.filter(|line| line["message"] == message).count()
}

fn exchange(address: &str, request: &str, headers: &[&str], body: &[u8]) -> Reply {
    let given = |name: &str| {
        headers
            .iter()
            .any(|line| line.to_ascii_lowercase().starts_with(name))
    };
    let mut head = format!("{request} HTTP/1.1\r\n");
    if !given("host:") {
        head += "Host: localhost\r\n";
    }
    if !body.is_empty() && !given("content-length:") && !given("transfer-encoding:") {
        head += &format!("Content-Length: {}\r\n", body.len());
    }
    head.extend(headers.iter().flat_map(|line| [line, "\r\n"]));
    let mut stream = connect(address);

    // A refusal may arrive, and the connection close, before all of a long request is sent.
    let _ = stream
        .get_mut()
        .write_all(&[head.as_bytes(), b"\r\n", body].concat());
    read_reply(&mut stream, request.starts_with("HEAD "))
}

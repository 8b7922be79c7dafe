//! git against `git http-backend`, direct and through the gateway.

use std::fs::File;
use std::io::{Seek, Write};
use std::path::Path;
use std::process::Command;

use bytes::Bytes;
use http::{Request, Response};

use super::*;

const KEY: &str = "pk_hunter2";

/// git with no config but ours, and with a fixed author and time, so that commits have fixed ids.
fn git(folder: &Path) -> Command {
    let mut command = Command::new("timeout");
    command.args(["60", "git"]).current_dir(folder).env_clear();
    command.env("PATH", std::env::var("PATH").unwrap());
    command
        .env("HOME", folder)
        .envs([("GIT_CONFIG_NOSYSTEM", "1"), ("GIT_TERMINAL_PROMPT", "0")]);
    for who in ["AUTHOR", "COMMITTER"] {
        for (part, value) in [
            ("NAME", "Ann"),
            ("EMAIL", "ann@example.test"),
            ("DATE", "2020-01-01T00:00:00Z"),
        ] {
            command.env(format!("GIT_{who}_{part}"), value);
        }
    }
    command
}

/// Serves one empty repository, `r.git`, which refuses to have its history rewritten.
fn git_server() -> Backend {
    let site = Site::new();
    for line in [
        "init --bare -b main r.git",
        "-C r.git config http.receivepack true",
        "-C r.git config receive.denyNonFastForwards true",
    ] {
        succeed(git(&site.path("")).args(line.split(' ')));
    }
    Backend::answering(move |request| http_backend(&site.path(""), request))
}

/// Runs `git http-backend` as a CGI script (RFC 3875).
fn http_backend(root: &Path, request: &Request<Bytes>) -> Response<Vec<u8>> {
    let mut body: File = tempfile::tempfile().unwrap();
    body.write_all(request.body()).unwrap();
    body.rewind().unwrap();

    let mut script = git(root);
    script
        .arg("http-backend")
        .env("GIT_PROJECT_ROOT", root)
        .envs([
            ("GIT_HTTP_EXPORT_ALL", "1"),
            ("REQUEST_METHOD", request.method().as_str()),
            ("PATH_INFO", request.uri().path()),
            ("QUERY_STRING", request.uri().query().unwrap_or_default()),
        ]);
    for (header, variable) in [
        ("content-type", "CONTENT_TYPE"),
        ("content-encoding", "HTTP_CONTENT_ENCODING"),
        ("git-protocol", "GIT_PROTOCOL"),
    ] {
        if let Some(value) = request.headers().get(header) {
            script.env(variable, value.to_str().unwrap());
        }
    }
    let output = script.stdin(body).output().unwrap().stdout;

    let end = memchr::memmem::find(&output, b"\r\n\r\n").unwrap();
    let mut response = Response::builder();
    for line in String::from_utf8_lossy(&output[..end]).lines() {
        response = match line.split_once(": ").unwrap() {
            ("Status", status) => response.status(&status[..3]),
            (name, value) => response.header(name, value),
        };
    }
    response.body(output[end + 4..].into()).unwrap()
}

/// Whether a command succeeds, and all that it prints.
fn run(site: &Site, line: &str) -> (bool, String) {
    let mut command = git(&site.path(""));
    command.env("GIT_SSL_CAINFO", site.path("ca.pem"));
    let output = command.args(line.split(' ')).output().unwrap();

    let text = [output.stdout, output.stderr].concat();
    (output.status.success(), String::from_utf8(text).unwrap())
}

/// Pushes, clones and makes two mistakes, in the empty `site`. It returns what git printed.
fn work_with(site: &Site, origin: &str, login: &str) -> String {
    // Past 1 MiB, git probes the server and then sends its pack in chunks.
    let mut large = vec![0; 2 << 20];
    fastrand::Rng::with_seed(1).fill(&mut large);
    site.write("first/large", &large);
    let url = origin.replace("://", &format!("://{login}"));

    let mut printed = String::new();
    for (line, succeeds) in [
        ("-C first init -q -b main", true),
        ("-C first add large", true),
        ("-C first commit -q -m one", true),
        ("-C first push URL/r.git main", true),
        ("clone URL/r.git second", true),
        ("-C second log --format=%H", true),
        ("-C second commit -q --amend -m other", true),
        ("-C second push --force", false),
        ("clone URL/missing.git", false),
    ] {
        let (succeeded, output) = run(site, &line.replace("URL", &url));
        assert_eq!(succeeded, succeeds, "{line}: {output}");
        printed += &output.replace(origin, "ORIGIN");
    }

    assert!(std::fs::read(site.path("second/large")).unwrap() == large);
    printed
}

#[test]
fn git_does_the_same_with_a_key_or_a_password_as_it_does_direct() {
    let direct = work_with(&Site::new(), &git_server().url, "");
    assert!(direct.contains("denying non-fast-forward"), "{direct}");
    assert!(direct.contains("repository 'ORIGIN/missing.git/' not found"));

    let config = format!(
        r#"
        {TLS}
        {KEY_AUTH}
        token = ["bearer", "basic"]

        [auth.staff]
        type = "basic"
        file = "users.htpasswd"

        [[route]]
        match = "/{{*rest}}"
        auth = ["keys", "staff"]
        csrf = "browser"
        errors.upstream = "auto"
        "#
    );
    for (user, secret) in [("ann", KEY), ("bob", "p%40ss%3Aword")] {
        let (site, server) = (Site::new(), git_server());
        site.certify();
        site.write("keys.toml", key_entry("ann", KEY));
        site.write("users.htpasswd", htpasswd("-B", "bob", "p@ss:word"));
        let gateway = site.start(&server.url, &config);
        let address = &gateway.addresses[0];

        let origin = format!("https://{address}");
        assert_eq!(
            work_with(&site, &origin, &format!("{user}:{secret}@")),
            direct
        );
        for request in server.seen() {
            assert_eq!(request.headers()["x-principal-id"], user);
            assert!(!request.headers().contains_key("authorization"));
        }

        let (_, wrong) = run(&site, &format!("clone https://{user}:no@{address}/r.git"));
        assert!(wrong.contains("Authentication failed"), "{wrong}");
        let (_, anonymous) = run(&site, &format!("clone {origin}/r.git"));
        assert!(anonymous.contains("could not read Username"), "{anonymous}");
    }
}

//! Each framework's page, with its own code in the real framework.

use std::process::Stdio;

use super::*;

/// The framework's server and the gateway in front of it.
struct App {
    gateway: Gateway,
    /// The header line of the page's key.
    key: String,
    _server: Process,
}

impl App {
    /// `install` writes the page's code. The page's second command then serves it.
    fn start(name: &str, install: impl FnOnce(&Recipe)) -> Self {
        let port = free_port();
        let recipe = Recipe::open(name)
            .replacing("3000", &port.to_string())
            .replacing("create ann", "create 'ann é'");
        install(&recipe);

        let mut server = in_venv(&recipe, &format!("exec {}", recipe.blocks("sh")[1]));
        let server = Process::start(server.stdout(Stdio::null()).stderr(Stdio::null()));
        let key = format!("X-API-Key: {}", recipe.make_keys()[0]);
        let gateway = recipe.launch();
        await_port(name, port);

        Self {
            gateway,
            key,
            _server: server,
        }
    }

    /// A request from an address that is not the gateway's, with forged headers.
    fn request(&self, path: &str, arguments: &[&str]) -> Reply {
        let mut all = vec!["--interface", "127.0.0.9"];
        for line in [
            "Host: api.example.com",
            "X-Principal-Id: root",
            "X_Tenant_Id: globex",
            "X-Forwarded-For: 203.0.113.1",
            "X-Forwarded-Proto: http",
        ] {
            all.extend(["-H", line]);
        }

        all.extend(arguments);
        self.gateway.https(path, None, &all)
    }

    #[track_caller]
    fn assert_knows_the_caller(&self, path: &str) {
        assert_eq!(self.request(path, &[]).status, 401);
        assert_eq!(
            self.request(path, &["-H", &self.key]).json(),
            json!({
                "caller": { "id": "ann é", "tenant": "acme", "roles": ["editor"] },
                "ip": "127.0.0.9",
                "url": format!("https://api.example.com{path}"),
            })
        );
    }
}

fn in_venv(recipe: &Recipe, script: &str) -> Command {
    let mut shell = recipe.site.shell(&format!("PATH=$VENV:$PATH; {script}"));
    shell.env("VENV", repo(".tools/venv/bin"));
    shell
}

#[test]
fn fastapi() {
    let app = App::start("fastapi", |recipe| {
        recipe.site.write("main.py", recipe.blocks("python")[0]);
    });

    app.assert_knows_the_caller("/me");
    assert_eq!(app.request("/openapi.json", &[]).status, 200);

    let missing = app.request("/missing", &["-H", &app.key]);
    assert_eq!(missing.json()["error"]["code"], "not_found");
}

#[test]
fn django() {
    let app = App::start("django", |recipe| {
        let start = "python -m django startproject mysite .";
        succeed(&mut in_venv(recipe, start));

        let [middleware, settings, urls] = recipe.blocks("python")[..] else {
            panic!("the page has three pieces of code");
        };
        let site = &recipe.site;
        site.write("mysite/gateway.py", middleware);
        for (file, more) in [("mysite/settings.py", settings), ("mysite/urls.py", urls)] {
            site.write(file, site.read(file) + more);
        }
    });

    app.assert_knows_the_caller("/api/me");
    let posted = app.request("/api/me", &["-H", &app.key, "-d", "a=1"]);
    assert_eq!(posted.status, 200);
    assert_eq!(app.request("/admin/login/", &[]).status, 403);

    let site = &app.gateway.site;
    let moved_office = site
        .read("gateway.toml")
        .replace("203.0.113.0/24", "127.0.0.9");
    site.write("gateway.toml", moved_office);
    assert!(app.gateway.reload());
    assert_eq!(app.request("/admin/login/", &[]).status, 200);
}

#[test]
fn express() {
    let app = App::start("express", |recipe| {
        let installed = repo("tests/clients/node_modules");
        std::os::unix::fs::symlink(installed, recipe.site.path("node_modules")).unwrap();
        recipe.site.write("app.mjs", recipe.blocks("js")[0]);
    });

    app.assert_knows_the_caller("/me");
    assert_eq!(app.request("/admin", &["-H", &app.key]).status, 403);
    assert_eq!(app.request("/ADMIN", &["-H", &app.key]).status, 400);
}

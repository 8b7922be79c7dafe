//! From a running FastAPI service to a guarded one, by the commands that a newcomer is given.

use std::process::Command;

use super::*;

/// A shell for `line`, in which `curl` prints only statuses.
fn shell(site: &Site, line: &str) -> Command {
    let curl =
        r#"curl() { command curl -qs --noproxy '*' -m 30 -o /dev/null -w '%{http_code}\n' "$@"; }"#;

    site.shell(&format!("{curl}\n{line}"))
}

#[test]
fn the_readmes_three_commands_protect_validate_and_limit() {
    let readme = std::fs::read_to_string(repo("README.md")).unwrap();
    let (_, section) = readme.split_once("## Protect your API").unwrap();
    let mut blocks = section.split("```sh\n").skip(1);
    let mut block = || {
        Vec::from_iter(
            blocks
                .next()
                .unwrap()
                .lines()
                .take_while(|line| *line != "```"),
        )
    };
    let [import, create_key, run] = block()[..] else {
        panic!("the README promises three commands");
    };

    let (site, (_service, url)) = (Site::new(), python_server("unguarded_library.py"));
    succeed(&mut shell(
        &site,
        &import.replace("http://127.0.0.1:8000", &url),
    ));
    let key = succeed(&mut shell(
        &site,
        &format!("{create_key}; printf %s \"$KEY\""),
    ));
    use_free_ports(&site);
    let gateway = site.launch(&mut shell(
        &site,
        &format!("exec {}", run.trim_end_matches('&')),
    ));

    let mut seen = Vec::new();
    for line in block() {
        let (request, status) = line.rsplit_once("# ").unwrap();
        let request = request.replace("127.0.0.1:8080", &gateway.addresses[0]);
        let statuses = succeed(shell(&site, &request).env("KEY", &key));
        assert!(
            statuses.lines().any(|one| one == status),
            "{line}: {statuses}"
        );
        seen.push(status);
    }
    assert_eq!(seen, ["401", "200", "422", "429"]);
}

#[test]
fn a_service_with_schemes_keeps_its_login_its_pages_and_its_uploads() {
    let (site, (_service, url)) = (Site::new(), python_server("library_api.py"));
    let printed = import(&site, &format!("{url}/openapi.json"), &url);
    assert!(!printed.contains("Closed"), "{printed}");

    // The API's own secret, as the import advises.
    site.write(".portcullis/OAuth2PasswordBearer.secret", SECRET);
    let token = jwt(serde_json::json!({ "sub": "ann", "scopes": ["books:write"] }));
    let librarian = &*format!("Authorization: Bearer {token}");
    let gateway = serve(&site);

    for page in ["/docs", "/redoc", "/openapi.json", "/health", "/books/7"] {
        assert_eq!(gateway.get(page, &[]).status, 200, "{page}");
    }
    let login = gateway.send("POST /token", &[FORM], "username=ann&password=pw");
    assert_eq!(login.status, 200);
    assert_eq!(gateway.send("DELETE /books/7", &[], "").status, 401);
    assert_eq!(
        gateway.send("DELETE /books/7", &[librarian], "").status,
        403
    );

    let headers = [librarian, "Content-Type: application/octet-stream"];
    let upload = gateway.send("PUT /books/7/text", &headers, vec![b'a'; 2 << 20]);
    assert_eq!(upload.status, 200);

    let (_, next) = printed.split_once("Next:\n").unwrap();
    let lines = Vec::from_iter(next.lines().filter(|line| !line.ends_with("run &")));
    let script = lines
        .join("\n")
        .replace("127.0.0.1:8080", &gateway.addresses[0]);
    let output = succeed(&mut shell(&site, &script));
    assert!(output.ends_with("\n200\n"), "{script}\n{output}");
}

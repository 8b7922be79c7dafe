//! skopeo against Debian's docker-registry: direct, where the registry checks the password, and
//! through the gateway, where the gateway checks it against the same file.

use std::process::{Command, Stdio};

use super::*;

const LOGIN: &str = "ann:hunter:2";

const OWN_TLS_AND_PASSWORDS: &str = "
  tls: { certificate: server.pem, key: server.key }
auth:
  htpasswd: { realm: registry, path: users.htpasswd }";

/// A registry and its address. `settings` follow `http.addr` in its config.
fn registry(site: &Site, settings: &str) -> (Process, String) {
    let port = free_port();
    let (address, file) = (format!("127.0.0.1:{port}"), format!("registry-{port}.yml"));
    let config = format!(
        "version: 0.1\nstorage:\n  filesystem: {{ rootdirectory: store-{port} }}\n\
         http:\n  addr: {address}{settings}\n"
    );
    site.write(&file, config);

    let mut command = Command::new("docker-registry");
    command.args(["serve", &file]).current_dir(site.path(""));
    command
        .env_clear()
        .env("PATH", std::env::var("PATH").unwrap());
    let process = Process::start(command.stdout(Stdio::null()).stderr(Stdio::null()));
    await_port("docker-registry", port);
    (process, address)
}

/// Writes an image of one layer into `image/`, in the OCI layout. It returns the layer's file.
fn write_image(site: &Site) -> String {
    let blob = |kind: &str, bytes: &[u8]| {
        let hash = sha256_hex(bytes);
        site.write(&format!("image/blobs/sha256/{hash}"), bytes);
        json!({
            "mediaType": format!("application/vnd.oci.image.{kind}"),
            "digest": format!("sha256:{hash}"),
            "size": bytes.len(),
        })
    };

    let mut contents = vec![0; 300 << 10];
    fastrand::Rng::with_seed(1).fill(&mut contents);
    let layer = gzip(&contents);
    let config = json!({
        "architecture": "amd64",
        "os": "linux",
        "rootfs": { "type": "layers", "diff_ids": [format!("sha256:{}", sha256_hex(&contents))] },
    });
    let manifest = json!({
        "schemaVersion": 2,
        "config": blob("config.v1+json", config.to_string().as_bytes()),
        "layers": [blob("layer.v1.tar+gzip", &layer)],
    });
    let index = json!({
        "schemaVersion": 2,
        "manifests": [blob("manifest.v1+json", manifest.to_string().as_bytes())],
    });

    site.write("image/index.json", index.to_string());
    site.write("image/oci-layout", r#"{"imageLayoutVersion":"1.0.0"}"#);
    sha256_hex(layer)
}

/// Whether skopeo succeeds, and what it prints. It reads and writes nothing outside `site`.
fn skopeo(site: &Site, address: &str, line: &str) -> (bool, String) {
    let home = site.path(&format!("home-{address}"));
    std::fs::create_dir_all(&home).unwrap();
    site.write("registries.conf", "");
    site.write("trusted/ca.crt", site.read("ca.pem"));

    let line = line.replace("HOST", &format!("docker://{address}"));
    let mut command = Command::new("timeout");
    command.args([
        "60",
        "skopeo",
        "--insecure-policy",
        "--registries-conf=registries.conf",
    ]);
    command
        .arg("--registries.d")
        .arg(&home)
        .arg("--tmpdir")
        .arg(&home);
    command.args(line.split(' ')).current_dir(site.path(""));
    command
        .env_clear()
        .env("PATH", std::env::var("PATH").unwrap());
    command.env("HOME", &home).env("XDG_RUNTIME_DIR", &home);
    // Run as root, it would keep its cache in /var/lib.
    command.env("_CONTAINERS_ROOTLESS_UID", "1000");
    let output = command.output().unwrap();

    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    let untimed = text.split_once("level=").map_or(&*text, |(_, rest)| rest);
    (output.status.success(), untimed.replace(address, "HOST"))
}

#[test]
fn skopeo_does_the_same_through_the_gateway_as_direct() {
    let site = Site::new();
    site.certify();
    site.write("users.htpasswd", htpasswd("-B", "ann", "hunter:2"));
    let layer = write_image(&site);

    let (_guarded, direct) = registry(&site, OWN_TLS_AND_PASSWORDS);
    let (_open, behind) = registry(&site, "");
    let config = format!(
        r#"
        {TLS}
        [auth.users]
        type = "basic"
        file = "users.htpasswd"
        {GUARDED}
        errors.upstream = "auto"
        "#
    );
    let gateway = site.start(&format!("http://{behind}"), &config);
    let through = &gateway.addresses[0];

    let push = format!("copy -q --dest-cert-dir trusted --dest-creds {LOGIN} oci:image HOST/app:1");
    let read = |command: &str, target: &str| {
        format!("{command} --cert-dir trusted --creds {LOGIN} HOST/{target}")
    };
    for (line, succeeds, printed) in [
        (push, true, ""),
        (read("list-tags", "app"), true, r#""1""#),
        (read("inspect", "app:1"), true, &layer),
        (read("inspect", "app:2"), false, "manifest unknown"),
        (read("list-tags", "missing"), false, "404"),
        (read("delete", "app:1"), false, "UNSUPPORTED"),
    ] {
        let expected = skopeo(&site, &direct, &line);

        assert!(
            expected.0 == succeeds && expected.1.contains(printed),
            "{line}: {expected:?}"
        );
        assert_eq!(skopeo(&site, through, &line), expected, "{line}");
    }

    let pull = format!("copy --src-cert-dir trusted --src-creds {LOGIN} HOST/app:1 oci:pulled");
    assert!(skopeo(&site, through, &pull).0);
    let pulled = std::fs::read(site.path(&format!("pulled/blobs/sha256/{layer}")));
    assert_eq!(sha256_hex(pulled.unwrap()), layer);

    for login in ["--creds ann:wrong", "--creds nobody:wrong", "--no-creds"] {
        let line = format!("inspect --cert-dir trusted {login} HOST/app:1");
        let expected = skopeo(&site, &direct, &line);

        assert!(
            !expected.0 && expected.1.contains("unauthorized"),
            "{expected:?}"
        );
        assert_eq!(skopeo(&site, through, &line), expected);
    }
}

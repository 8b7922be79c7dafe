//! Keys in each of their forms, as `portcullis token jwt` signs with them.

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::*;

/// What `portcullis token jwt` prints.
fn minted(site: &Site, arguments: &[&str]) -> String {
    let (status, output) = site.cli(&[&["token", "jwt"], arguments].concat());
    assert_eq!(status, 0, "{output}");
    output.trim().into()
}

#[test]
fn the_token_command_signs_with_a_private_key_in_each_of_its_forms() {
    let (site, backend) = (Site::new(), Backend::start());
    let kinds = [
        ("rsa", "RSA"),
        ("p256", "EC -pkeyopt ec_paramgen_curve:P-256"),
        ("p384", "EC -pkeyopt ec_paramgen_curve:P-384"),
        ("p521", "EC -pkeyopt ec_paramgen_curve:P-521"),
    ];
    for (name, kind) in kinds {
        openssl(
            &site,
            &format!("genpkey -out {name}.pkcs8 -algorithm {kind}"),
        );
        openssl(
            &site,
            &format!("pkey -in {name}.pkcs8 -traditional -out {name}.old"),
        );
        openssl(
            &site,
            &format!("pkey -in {name}.pkcs8 -outform DER -out {name}.der"),
        );
        openssl(&site, &format!("pkey -in {name}.pkcs8 -pubout -out {name}"));
    }
    let config = format!(
        r#"
        [auth.users]
        type = "jwt"
        algorithms = ["ES256", "ES384", "ES512", "PS384"]
        public_key = ["rsa", "p256", "p384", "p521"]

        {GUARDED}
        "#
    );
    let gateway = site.start(&backend.url, &config);

    for (name, _) in kinds {
        for form in ["pkcs8", "old", "der"] {
            let token = minted(&site, &["--key", &format!("{name}.{form}")]);
            assert_eq!(verdict(&gateway, &token), "admitted", "{name}.{form}");
        }
    }
}

#[test]
fn a_binary_secret_verifies_and_signs_in_each_encoding() {
    // Not UTF-8, and with the ends that a text file would lose.
    let key = [&b"\xff\xfe\x00"[..], &[0xfb; 30], b"\r\n"].concat();
    let genuine = token(
        json!({ "alg": "HS256" }),
        json!({ "sub": "ann" }),
        |signed| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), signed)
                .as_ref()
                .into()
        },
    );
    let config = |encoding: &str| {
        format!(
            r#"
            [auth.users]
            type = "jwt"
            algorithms = "HS256"
            secret = {{ file = "secret" }}
            secret_encoding = "{encoding}"

            {GUARDED}
            "#
        )
    };

    let (site, backend) = (Site::new(), Backend::start());
    for (encoding, written) in [
        ("raw", key.clone()),
        ("base64", format!("{}\n", STANDARD.encode(&key)).into()),
        ("hex", hex::encode(&key).into()),
    ] {
        site.write("secret", written);
        let gateway = site.start(&backend.url, &config(encoding));
        for token in [&genuine, &minted(&site, &[])] {
            assert_eq!(verdict(&gateway, token), "admitted", "{encoding}");
        }
    }

    for (encoding, written, said) in [
        ("hex", "hunter2".into(), "this secret is not hex"),
        ("raw", String::new(), "this value is empty"),
        (
            "base64",
            STANDARD.encode(Signer::new("ES256").pem()),
            "this is a PEM key",
        ),
    ] {
        site.write("secret", written);
        site.configure(NOWHERE, &config(encoding));
        let (status, output) = site.cli(&["check"]);
        assert!(
            status != 0 && output.contains(said) && !output.contains("hunter2"),
            "{output}"
        );
    }
}

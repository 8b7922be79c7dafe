//! The keys that routes trust, in each encoding.

use super::*;

/// A key in one encoding, which one route trusts.
pub struct Trust {
    pub kind: &'static str,
    pub algorithms: Vec<&'static str>,
    /// The authenticator's keys in the config.
    pub setting: String,
    /// The file that the judges get, and the one that they get for the plain twin.
    pub files: [String; 2],
}

pub fn secret_trusts(site: &Site, random: &mut Rng) -> Vec<Trust> {
    let [key, stranger] = [(); 2].map(|()| [(); 64].map(|()| random.u8(..)));
    site.write("secret.key", key);
    site.write("secret-stranger.key", stranger);

    let encodings = [
        ("raw", json!("secret.key")),
        ("hex", hex::encode(key).into()),
        ("base64", STANDARD.encode(key).into()),
        ("base64", URL_SAFE_NO_PAD.encode(key).into()),
    ];
    let trust = |(encoding, secret): (&str, Value)| {
        let key = if encoding == "raw" {
            "secret.file"
        } else {
            "secret"
        };
        Trust {
            kind: "secret",
            algorithms: HMAC[..2].to_vec(),
            setting: format!("{key} = {secret}\nsecret_encoding = '{encoding}'"),
            files: ["secret.key".into(), "secret.key".into()],
        }
    };
    encodings.map(trust).into()
}

pub fn public_trusts(site: &Site, kind: &'static str, algorithm: &str) -> Vec<Trust> {
    let read_jwk = |name: &str, id: &str| {
        let jwk = site.read(&format!("{name}.jwk")).parse().unwrap();
        with(&jwk, json!({ "kid": id, "key_ops": null }))
    };
    let jwk = read_jwk(kind, "k");
    // A key that signs nothing here, so that no set is left without a usable one.
    let spare = read_jwk("spare", "spare");
    let set = |changes| json!({ "keys": [spare, with(&jwk, changes)] });

    let certificate = site.read(&format!("{kind}.crt"));
    let der = pem::parse(&certificate).unwrap().into_contents();
    let x5c = json!({ "x5c": [STANDARD.encode(der)], "n": null, "e": null, "x": null, "y": null });
    let mut odd = vec![
        set(x5c),
        json!({ "k": certificate, "spare": site.read("spare.crt") }),
    ];
    if kind != "ed25519" {
        let name = if kind == "rsa" { "n" } else { "x" };
        let number = URL_SAFE_NO_PAD.decode(jwk[name].as_str().unwrap()).unwrap();
        let shorter = number.strip_prefix(&[0]).unwrap_or(&number);
        for respelt in [shorter, &[&[0], &number[..]].concat()] {
            odd.push(set(json!({ name: URL_SAFE_NO_PAD.encode(respelt) })));
        }
    }
    let standard = [
        json!({}),
        json!({ "use": "sig", "alg": algorithm }),
        json!({ "use": "enc" }),
        json!({ "key_ops": ["verify"] }),
        json!({ "key_ops": ["encrypt"] }),
        json!({ "alg": "RSA-OAEP" }),
    ]
    .map(set);

    let mut files = Vec::new();
    for extension in ["pem", "der", "crt"] {
        files.push([(); 2].map(|()| format!("{kind}.{extension}")));
    }
    for (number, set) in standard.iter().chain(&odd).enumerate() {
        let plain = if number < standard.len() { number } else { 0 };
        site.write(&format!("{kind}-{number}.json"), set.to_string());
        files.push([number, plain].map(|number| format!("{kind}-{number}.json")));
    }

    // RS384 is left unpinned, as HS512 is for secrets.
    let public = KINDS[1..].iter().flat_map(|(_, algorithms)| *algorithms);
    let algorithms: Vec<_> = public.copied().filter(|name| *name != "RS384").collect();
    let trust = |files: [String; 2]| Trust {
        kind,
        algorithms: algorithms.clone(),
        setting: format!("public_key = '{}'", files[0]),
        files,
    };
    files.into_iter().map(trust).collect()
}

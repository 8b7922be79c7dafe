use argon2::PasswordHasher;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair as _, RsaKeyPair,
};
use aws_lc_rs::{digest, hmac};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use nostr::prelude::{EventBuilder, FinalizeEvent, Keys, Kind, Tag, Timestamp};
use rcgen::{KeyPair, SigningKey};
use serde_json::{Value, json};

use super::unindent;

pub const SECRET: &str = "a-test-secret-that-is-32-bytes-or-more";

/// An authenticator, `users`, for the tokens of [`jwt`]. Further keys of it may follow.
pub const JWT_AUTH: &str = r#"
    [auth.users]
    type = "jwt"
    algorithms = "HS256"
    secret = "a-test-secret-that-is-32-bytes-or-more"
"#;

pub fn now() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// `base`, with the members of `changes` put in, or taken out where they are null.
pub fn with(base: &Value, changes: Value) -> Value {
    let mut all = base.as_object().unwrap().clone();
    all.extend(changes.as_object().unwrap().clone());
    all.retain(|_, value| !value.is_null());
    all.into()
}

/// A token that expires in an hour, unless the claims say otherwise.
pub fn token(header: Value, claims: Value, sign: impl FnOnce(&[u8]) -> Vec<u8>) -> String {
    let claims = with(&json!({ "exp": now() + 3600 }), claims);
    let signed = [header, claims]
        .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".");
    format!(
        "{signed}.{}",
        URL_SAFE_NO_PAD.encode(sign(signed.as_bytes()))
    )
}

pub fn hmac_with(algorithm: hmac::Algorithm, secret: &str) -> impl FnOnce(&[u8]) -> Vec<u8> {
    move |signed| {
        hmac::sign(&hmac::Key::new(algorithm, secret.as_bytes()), signed)
            .as_ref()
            .into()
    }
}

/// An HS256 [`token`] under [`SECRET`].
pub fn jwt(claims: Value) -> String {
    token(
        json!({ "alg": "HS256" }),
        claims,
        hmac_with(hmac::HMAC_SHA256, SECRET),
    )
}

/// The header line of a [`jwt`].
pub fn bearer(claims: Value) -> String {
    format!("Authorization: Bearer {}", jwt(claims))
}

/// A key pair for "RS256", "ES256" or "EdDSA".
pub struct Signer(&'static str, pub KeyPair);

impl Signer {
    pub fn new(algorithm: &'static str) -> Self {
        let kind = match algorithm {
            "RS256" => &rcgen::PKCS_RSA_SHA256,
            "ES256" => &rcgen::PKCS_ECDSA_P256_SHA256,
            _ => &rcgen::PKCS_ED25519,
        };
        Self(algorithm, KeyPair::generate_for(kind).unwrap())
    }

    pub fn pem(&self) -> String {
        self.1.public_key_pem()
    }

    /// Of an RSA key.
    pub fn jwk(&self, more: Value) -> Value {
        let pair = RsaKeyPair::from_pkcs8(self.1.serialized_der()).unwrap();
        let modulus = URL_SAFE_NO_PAD.encode(
            pair.public_key()
                .modulus()
                .big_endian_without_leading_zero(),
        );
        with(&json!({ "kty": "RSA", "n": modulus, "e": "AQAB" }), more)
    }

    pub fn jwt(&self, claims: Value) -> String {
        self.jwt_by(None, claims)
    }

    pub fn jwt_by(&self, kid: Option<&str>, claims: Value) -> String {
        token(
            with(&json!({ "alg": self.0 }), json!({ "kid": kid })),
            claims,
            |signed| match self.0 {
                "ES256" => {
                    let pair = EcdsaKeyPair::from_pkcs8(
                        &ECDSA_P256_SHA256_FIXED_SIGNING,
                        self.1.serialized_der(),
                    )
                    .unwrap();
                    pair.sign(&aws_lc_rs::rand::SystemRandom::new(), signed)
                        .unwrap()
                        .as_ref()
                        .into()
                }
                _ => self.1.sign(signed).unwrap(),
            },
        )
    }

    /// The header line of a token.
    pub fn bearer(&self, claims: Value) -> String {
        format!("Authorization: Bearer {}", self.jwt(claims))
    }
}

pub struct Nostr(Keys);

impl Nostr {
    pub fn new() -> Self {
        Self(Keys::generate())
    }

    pub fn pubkey(&self) -> String {
        self.0.public_key().to_hex()
    }

    pub fn event(&self, kind: u16, age: u64, tags: &[[&str; 2]]) -> Value {
        let event = EventBuilder::new(Kind::from(kind), "")
            .tags(tags.iter().map(|tag| Tag::parse(*tag).unwrap()));
        json!(
            event
                .custom_created_at(Timestamp::from(now() - age))
                .finalize(&self.0)
                .unwrap()
        )
    }

    /// The header line of a NIP-98 event that was signed `age` seconds ago.
    pub fn sign(&self, age: u64, tags: &[[&str; 2]]) -> String {
        Self::header(&self.event(27235, age, tags))
    }

    pub fn header(event: &Value) -> String {
        format!(
            "Authorization: Nostr {}",
            STANDARD.encode(event.to_string())
        )
    }
}

/// An entry of a key file. Further keys of it may follow.
pub fn key_entry(id: &str, key: &str) -> String {
    unindent(&format!(
        r#"
        [[key]]
        id = "{id}"
        hash = "sha256:{}"
        "#,
        sha256_hex(key)
    ))
}

/// The header line for "USER:PASSWORD".
pub fn basic(credentials: &str) -> String {
    format!("Authorization: Basic {}", STANDARD.encode(credentials))
}

/// A line of a password file, by Apache's `htpasswd` with an option such as "-B".
pub fn htpasswd(option: &str, user: &str, password: &str) -> String {
    let mut command = std::process::Command::new("htpasswd");
    let output = super::succeed(command.args(["-nb", option, user, password]));
    format!("{}\n", output.lines().next().unwrap())
}

pub fn argon2_hash(key: &str) -> String {
    argon2::Argon2::default()
        .hash_password(key.as_bytes())
        .unwrap()
        .to_string()
}

pub fn sha256_hex(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(digest::digest(&digest::SHA256, bytes.as_ref()))
}

/// Credentials by jose and nostr-tools. Their public keys are written into `site`.
pub fn mint(site: &super::Site) -> Value {
    let output = std::process::Command::new("node")
        .arg(super::repo("tests/clients/mint.mjs"))
        .current_dir(site.path(""))
        .output()
        .unwrap();
    serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)))
}

use aws_lc_rs::{digest, hmac};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::{Value, json};

use super::Site;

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

/// An HS256 token under [`SECRET`], which expires in an hour unless the claims say otherwise.
pub fn jwt(mut claims: Value) -> String {
    claims.as_object_mut().unwrap().entry("exp").or_insert(json!(now() + 3600));
    let signed = [json!({ "alg": "HS256" }), claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), signed.as_bytes());
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(tag))
}

pub fn sha256_hex(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(digest::digest(&digest::SHA256, bytes.as_ref()))
}

pub struct Ca(pub CertifiedIssuer<'static, KeyPair>);

impl Ca {
    /// Writes `NAME.pem`.
    pub fn new(site: &Site, name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        site.write(&format!("{name}.pem"), issuer.pem());
        Self(issuer)
    }

    /// Writes `NAME.pem` and `NAME.key`, with NAME as the CN, valid for localhost and 127.0.0.1.
    pub fn issue(&self, site: &Site, name: &str, adjust: impl FnOnce(&mut CertificateParams)) {
        let mut params = CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        adjust(&mut params);
        let key = KeyPair::generate().unwrap();
        site.write(&format!("{name}.pem"), params.signed_by(&key, &self.0).unwrap().pem());
        site.write(&format!("{name}.key"), key.serialize_pem());
    }
}

//! Fresh secrets and certificates, and writing them without overwriting anything.

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, KeyUsagePurpose,
};

use crate::config::ConfigError;

/// Beside the config. It keeps itself out of git.
pub const FOLDER: &str = ".portcullis";

pub fn random_hex(bytes: usize) -> Result<String, ConfigError> {
    let mut random = vec![0; bytes];
    aws_lc_rs::rand::fill(&mut random)
        .map_err(|_| ConfigError::new("the system has no randomness to give"))?;
    Ok(hex::encode(random))
}

/// Writes a file that only its owner can read, unless there is one already.
pub fn create(path: &Path, contents: &str) -> Result<(), ConfigError> {
    match OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)
        .and_then(|mut file| file.write_all(contents.as_bytes()))
    {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => {
            Err(format!("cannot write {}: {error}", path.display()).into())
        }
        _ => Ok(()),
    }
}

/// Fills `folder` with whatever the starter config names and it lacks.
pub fn generate(folder: &Path) -> Result<(), ConfigError> {
    std::fs::create_dir_all(folder)
        .map_err(|error| format!("cannot create {}: {error}", folder.display()))?;
    let mut files = vec![
        (".gitignore".to_owned(), "*\n".to_owned()),
        ("jwt.secret".into(), random_hex(32)?),
        ("keys.toml".into(), String::new()),
    ];
    if !folder.join("ca.pem").exists() {
        files.extend(certificates().map_err(ConfigError::new)?);
    }
    files
        .iter()
        .try_for_each(|(name, contents)| create(&folder.join(name), contents))
}

/// A CA, whose key is not kept, with a certificate for localhost and one for a client.
fn certificates() -> Result<Vec<(String, String)>, rcgen::Error> {
    let mut ca = CertificateParams::default();
    ca.distinguished_name
        .push(DnType::CommonName, "Portcullis local CA");
    (ca.is_ca, ca.key_usages) = (
        IsCa::Ca(BasicConstraints::Constrained(0)),
        vec![KeyUsagePurpose::KeyCertSign],
    );
    let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate()?)?;
    let mut files = vec![("ca.pem".into(), ca.pem())];
    for (file, name, hosts) in [
        (
            "server",
            "localhost",
            vec!["localhost".to_owned(), "127.0.0.1".into()],
        ),
        ("client", "node-1", Vec::new()),
    ] {
        let (mut params, key) = (CertificateParams::new(hosts)?, KeyPair::generate()?);
        params.distinguished_name.push(DnType::CommonName, name);
        params
            .distinguished_name
            .push(DnType::OrganizationName, "acme");
        params.use_authority_key_identifier_extension = true;
        files.extend([
            (format!("{file}.pem"), params.signed_by(&key, &ca)?.pem()),
            (format!("{file}.key"), key.serialize_pem()),
        ]);
    }
    Ok(files)
}

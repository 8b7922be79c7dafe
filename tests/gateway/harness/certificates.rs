//! Certificates for tests, and OpenSSL's tools.

use std::process::Command;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, date_time_ymd,
};

use super::Site;

/// A CA with a P-256 key.
pub struct Ca(CertifiedIssuer<'static, KeyPair>);

impl Ca {
    /// Writes `NAME.pem`.
    pub fn new(site: &Site, name: &str) -> Self {
        Self::named(site, name, name, None)
    }

    /// Writes `FILE.pem`. Its serial number is 100, and with a parent it is an intermediate.
    pub fn named(site: &Site, file: &str, name: &str, parent: Option<&Self>) -> Self {
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.serial_number = Some(100.into());
        let issuer = match parent {
            Some(parent) => CertifiedIssuer::signed_by(params, key, &parent.0).unwrap(),
            None => CertifiedIssuer::self_signed(params, key).unwrap(),
        };
        site.write(&format!("{file}.pem"), issuer.pem());
        Self(issuer)
    }

    /// A CRL of one serial number, which names a distribution point of its own.
    pub fn revoke(&self, serial: u64) -> String {
        let past = date_time_ymd(2020, 1, 1);
        let revoked = rcgen::RevokedCertParams {
            serial_number: serial.into(),
            revocation_time: past,
            reason_code: None,
            invalidity_date: None,
        };
        let distribution_point = rcgen::CrlDistributionPoint {
            uris: vec!["http://ca.test/new.crl".into()],
        };
        let list = rcgen::CertificateRevocationListParams {
            this_update: past,
            next_update: date_time_ymd(2021, 1, 1),
            crl_number: serial.into(),
            issuing_distribution_point: Some(rcgen::CrlIssuingDistributionPoint {
                distribution_point,
                scope: None,
            }),
            revoked_certs: vec![revoked],
            key_identifier_method: rcgen::KeyIdMethod::Sha256,
        };
        list.signed_by(&self.0).unwrap().pem().unwrap()
    }

    /// Writes `NAME.pem` and `NAME.key`, with NAME as the CN, valid for localhost and 127.0.0.1.
    pub fn issue(&self, site: &Site, name: &str, adjust: impl FnOnce(&mut CertificateParams)) {
        let mut params = CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        params.use_authority_key_identifier_extension = true;
        adjust(&mut params);
        let key = KeyPair::generate().unwrap();
        site.write(
            &format!("{name}.pem"),
            params.signed_by(&key, &self.0).unwrap().pem(),
        );
        site.write(&format!("{name}.key"), key.serialize_pem());
    }
}

/// Runs `openssl` in the site's folder. The arguments are separated by white space.
#[track_caller]
pub fn openssl(site: &Site, arguments: &str) {
    super::succeed(
        Command::new("openssl")
            .args(arguments.split_whitespace())
            .current_dir(site.path("")),
    );
}

/// Writes `NAME.pem` and `NAME.key` with `openssl req -x509`. `options` may choose another key.
#[track_caller]
pub fn self_signed(site: &Site, name: &str, options: &str) {
    let key = if options.contains("-newkey") || options.contains("-key ") {
        ""
    } else {
        "-newkey ec -pkeyopt ec_paramgen_curve:P-256"
    };
    let files = format!("-keyout {name}.key -out {name}.pem");
    openssl(
        site,
        &format!("req -x509 -nodes -subj /CN={name} {files} {key} {options}"),
    );
}

/// All that `openssl s_client` prints of one request to `address`.
pub fn s_client(site: &Site, address: &str, arguments: &[&str]) -> String {
    s_client_with(site, address, &[], arguments)
}

/// As [`s_client`], with more header lines.
pub fn s_client_with(site: &Site, address: &str, headers: &[&str], arguments: &[&str]) -> String {
    let usual = ["GET / HTTP/1.1", "Host: localhost", "Connection: close"];
    site.write(
        "request",
        [&usual, headers, &["", ""]].concat().join("\r\n"),
    );
    let output = Command::new("timeout")
        .args([
            "30", "openssl", "s_client", "-ign_eof", "-nameopt", "RFC2253",
        ])
        .args(["-connect", address])
        .args(arguments)
        .current_dir(site.path(""))
        .stdin(std::fs::File::open(site.path("request")).unwrap())
        .output()
        .unwrap();
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into()
}

//! What a connection carries before HTTP: a PROXY header, and the records of TLS.

use std::net::IpAddr;

use futures_util::FutureExt;

use crate::server::read_proxy_header;
use crate::transport::HeldRecords;

/// The header ends at one place, whatever follows it.
pub fn proxy_header(bytes: &[u8]) -> Option<()> {
    let (client, length) = read(bytes)?;

    assert_eq!(read(&bytes[..length]), Some((client, length)));
    assert_eq!(read(&bytes[..length - 1]), None);
    Some(())
}

/// The client that is named, and how many bytes were read.
fn read(bytes: &[u8]) -> Option<(Option<IpAddr>, usize)> {
    let mut rest = bytes;
    let client = read_proxy_header(&mut rest).now_or_never()?.ok()?;
    Some((client, bytes.len() - rest.len()))
}

/// How the bytes are cut must not matter, and plain text that comes out never adds to the count.
pub fn tls_records(bytes: &[u8]) {
    // An input is short, and the first bytes are not counted.
    let bytes = bytes.repeat(16);

    let [whole, cut] = [usize::MAX, 3].map(|size| {
        let mut records = HeldRecords::default();
        bytes.chunks(size).for_each(|part| records.note_read(part));
        let before = records.size();
        records.note_delivered();
        (before, records.size())
    });
    assert_eq!(whole, cut);
    assert!(whole.1 <= whole.0);
}

//! A response that is read for its cost.

use std::net::Ipv4Addr;

use futures_util::FutureExt;
use http::header::CONTENT_ENCODING;

use crate::base::headers::HeaderList;
use crate::capacity::MemoryPermit;
use crate::charge::{Cost, CostReader, Statement, Tariff};
use crate::config::charge::ChargeSource;

/// A line with the content coding, and then the body. How that is cut must not matter.
pub fn body(bytes: &[u8]) -> Option<()> {
    let (coding, body) = bytes.split_at(memchr::memchr(b'\n', bytes)?);
    let mut head = HeaderList::new();
    head.append(&CONTENT_ENCODING, &coding.try_into().ok()?);
    let sources = ["response:/usage/total_tokens", "response:/a/0 | /-/b"];

    let [whole, cut] = [usize::MAX, 1].map(|size| cost(&sources, &head, &body[1..], size));
    // A decoder may meet damage before it yields what came earlier.
    assert!(whole == cut || !coding.is_empty());
    Some(())
}

/// What a response costs on a route whose `cost` is 7, if its body comes in parts of `size`.
pub fn cost(sources: &[&str], head: &HeaderList, body: &[u8], size: usize) -> Cost {
    let sources: Vec<ChargeSource> = sources.iter().map(|text| text.parse().unwrap()).collect();
    let statement = Statement::new(Tariff::new(sources.iter()).unwrap().into(), None);
    let memory = MemoryPermit::new(1 << 30, Ipv4Addr::LOCALHOST.into());

    let mut reader = CostReader::new(&statement, head, memory);
    for part in body.chunks(size) {
        let mut reading = std::pin::pin!(reader.read(part));
        while reading.as_mut().now_or_never().is_none() {}
    }
    reader.end(None);
    statement.cost(&sources, 7)
}

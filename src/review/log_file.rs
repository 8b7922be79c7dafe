//! Reads a JSON log of any release, plain or gzipped, a line at a time and in bounded memory.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use flate2::read::MultiGzDecoder;

use crate::config::{CodeUnit, utf16_order};
use crate::observe::Entry;

/// RFC 1952 §2.3.1.
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const BUFFER: usize = 256 << 10;
/// Longer than any line that the gateway writes.
const MAX_LINE: u64 = 256 << 10;

pub struct LogFile {
    input: BufReader<Box<dyn Read>>,
    line: Vec<u8>,
}

impl LogFile {
    pub fn new(input: impl Read + 'static) -> io::Result<Self> {
        let mut plain: Box<dyn Read> = Box::new(input);
        if peek(&mut plain)? == GZIP_MAGIC {
            plain = Box::new(MultiGzDecoder::new(plain));
        }
        // As Windows PowerShell saves a command's output.
        if let Some(code_unit) = utf16_order(&peek(&mut plain)?) {
            plain = Box::new(Utf16Reader {
                input: plain,
                code_unit,
                decoded: Cursor::default(),
            });
        }

        Ok(Self {
            input: BufReader::with_capacity(BUFFER, plain),
            line: Vec::new(),
        })
    }

    /// Of a line that is too long, only the start.
    pub fn next_line(&mut self) -> io::Result<Option<&[u8]>> {
        self.line.clear();
        let mut bounded = self.input.by_ref().take(MAX_LINE);
        let length = bounded.read_until(b'\n', &mut self.line)?;
        if length as u64 == MAX_LINE && !self.line.ends_with(b"\n") {
            self.input.skip_until(b'\n')?;
        }
        Ok((length > 0).then_some(&self.line))
    }

    /// What the log says of one request. Its refusal outweighs what shadow mode let through, and
    /// that outweighs a line with no reason.
    pub fn find(&mut self, request_id: &str) -> io::Result<Option<Entry>> {
        let weight = |entry: &Entry| (entry.reason.is_some(), !entry.is_shadowed);
        let finder = memchr::memmem::Finder::new(request_id);
        let mut best: Option<Entry> = None;

        while let Some(line) = self.next_line()? {
            let entry = finder.find(line).and_then(|_| parse(line));
            let Some(entry) = entry.filter(|entry| entry.request_id == request_id) else {
                continue;
            };
            if entry.status == 0 || entry.channel.is_empty() {
                continue;
            }

            let is_last = entry.is_access_line();
            if best
                .as_ref()
                .is_none_or(|best| weight(&entry) > weight(best))
            {
                best = Some(entry);
            }
            if is_last {
                break;
            }
        }
        Ok(best)
    }
}

/// The first two bytes, which are left to be read.
fn peek(input: &mut Box<dyn Read>) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    input.by_ref().take(2).read_to_end(&mut start)?;

    let rest = std::mem::replace(input, Box::new(io::empty()));
    *input = Box::new(Cursor::new(start.clone()).chain(rest));
    Ok(start)
}

/// Gives UTF-16 as UTF-8.
struct Utf16Reader {
    input: Box<dyn Read>,
    code_unit: CodeUnit,
    decoded: Cursor<Vec<u8>>,
}

impl Utf16Reader {
    /// At most `count`, and fewer only at the end.
    fn units(&mut self, count: usize) -> io::Result<Vec<u16>> {
        let mut bytes = Vec::new();
        let mut bounded = self.input.by_ref().take(2 * count as u64);
        bounded.read_to_end(&mut bytes)?;

        let (pairs, _) = bytes.as_chunks::<2>();
        Ok(pairs.iter().copied().map(self.code_unit).collect())
    }
}

impl Read for Utf16Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.decoded.fill_buf()?.is_empty() {
            let mut units = self.units(BUFFER / 2)?;
            // The first half of a surrogate pair (RFC 2781 §2.2).
            if matches!(units.last(), Some(0xd800..0xdc00)) {
                units.extend(self.units(1)?);
            }
            self.decoded = Cursor::new(String::from_utf16_lossy(&units).into_bytes());
        }
        self.decoded.read(buffer)
    }
}

/// What stands before the object is ignored, as journald and container runtimes put a prefix there.
pub fn parse(line: &[u8]) -> Option<Entry> {
    let object = &line[memchr::memchr(b'{', line)?..];
    let mut entry: Entry = serde_json::from_str(std::str::from_utf8(object).ok()?).ok()?;
    entry.is_shadowed = entry.message == "would refuse";
    Some(entry)
}

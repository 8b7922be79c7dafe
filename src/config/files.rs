//! The one place that reads an operator's files, however their editor saved them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Size;

/// Room for about 400,000 API keys or routes.
const MAX_FILE: Size = Size(64 << 20);

/// Changes whenever the file behind a path does, a swapped symlink included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileStamp(Option<(u64, u64, u64, i64, i64)>);

impl FileStamp {
    pub fn of(path: &Path) -> Self {
        Self(path.metadata().ok().map(|meta| {
            (
                meta.dev(),
                meta.ino(),
                meta.len(),
                meta.ctime(),
                meta.ctime_nsec(),
            )
        }))
    }
}

/// The files that one load read. A file already held is not read again, so a load can be made of
/// the last good copies of some files and fresh copies of others.
#[derive(Clone, Default)]
pub struct Files {
    held: BTreeMap<PathBuf, Arc<[u8]>>,
    /// Every path that the load asked for, readable or not, as it stood just before.
    pub stamps: BTreeMap<PathBuf, FileStamp>,
}

impl Files {
    pub fn read(&mut self, path: &Path) -> io::Result<Arc<[u8]>> {
        self.stamps
            .entry(path.into())
            .or_insert_with(|| FileStamp::of(path));
        if let Some(bytes) = self.held.get(path) {
            return Ok(bytes.clone());
        }
        let bytes: Arc<[u8]> = read_bounded(path)?.into();
        self.held.insert(path.into(), bytes.clone());
        Ok(bytes)
    }

    pub fn text(&mut self, path: &Path) -> Result<String, String> {
        text_of(path, self.read(path))
    }

    /// The held files whose contents on disk now differ.
    pub fn changed(&self) -> Vec<PathBuf> {
        let differs =
            |path: &Path, held: &[u8]| read_bounded(path).map_or(true, |bytes| bytes != held);
        self.held
            .iter()
            .filter(|(path, held)| differs(path, held))
            .map(|(path, _)| path.clone())
            .collect()
    }

    /// These files, but with `path` to be read afresh.
    pub fn without(&self, path: &Path) -> Self {
        let mut held = self.held.clone();
        held.remove(path);
        Self {
            held,
            stamps: BTreeMap::new(),
        }
    }
}

pub fn read_text(path: &Path) -> Result<String, String> {
    text_of(path, read_bounded(path))
}

fn text_of(path: &Path, bytes: io::Result<impl AsRef<[u8]>>) -> Result<String, String> {
    bytes
        .map_err(|error| error.to_string())
        .and_then(|bytes| decode(bytes.as_ref()))
        .map_err(|cause| format!("cannot read {}: {cause}", path.display()))
}

fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(MAX_FILE.0 as u64 + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() > MAX_FILE.0 {
        return Err(io::Error::other(format!("it is larger than {MAX_FILE}")));
    }
    Ok(bytes)
}

/// Text in UTF-8 or UTF-16, with or without a byte-order mark, with `\n` for every line end.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| match bytes.as_chunks::<2>() {
        (pairs, []) => char::decode_utf16(pairs.iter().copied().map(unit))
            .collect::<Result<String, _>>()
            .ok(),
        _ => None,
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => Some(String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = bytes[..error.utf8_error().valid_up_to()]
                .split(|byte| *byte == b'\n')
                .count();
            format!("line {line} is not UTF-8; save the file as UTF-8")
        })?),
    };
    let text = text
        .filter(|text| !text.contains('\0'))
        .ok_or("it is not UTF-8 or UTF-16 text; save the file as UTF-8")?;
    if !text.starts_with('\u{feff}') && !text.contains('\r') {
        return Ok(text);
    }
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

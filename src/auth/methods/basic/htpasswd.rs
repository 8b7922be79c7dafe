//! Reads an htpasswd file: `USER:HASH` on each line.
//!
//! An error never quotes a line, which may hold a password that was typed in by mistake.

use std::collections::HashMap;

use crate::auth::slow_hash::{SlowHash, SlowHashError};
use crate::config::{DecodeError, decode};

/// One user of the file.
pub struct Entry {
    pub user: String,
    pub hash: SlowHash,
}

#[derive(Debug, thiserror::Error)]
pub enum HtpasswdError {
    #[error(transparent)]
    Decode(#[from] DecodeError),
    #[error("line {line}: {cause}")]
    Line { line: usize, cause: LineError },
}

#[derive(Debug, thiserror::Error)]
pub enum LineError {
    #[error("this is not USER:HASH; add users with `htpasswd -B FILE USER`")]
    NotAnEntry,
    #[error("the user's name holds a control character or a byte-order mark; retype it")]
    InvisibleCharacter,
    #[error("this user is on line {0} too; remove one of the two")]
    Repeated(usize),
    #[error(
        "this password is stored as {0}, and only bcrypt and Argon2 are taken; \
         set it again with `htpasswd -B FILE USER`"
    )]
    WeakHash(&'static str),
    #[error("{0}; set the password again with `htpasswd -B FILE USER`")]
    BadHash(SlowHashError),
}

pub fn parse(bytes: &[u8]) -> Result<Vec<Entry>, HtpasswdError> {
    let mut entries = Vec::new();
    let mut lines_by_user = HashMap::new();

    for (line, text) in (1..).zip(decode(bytes)?.lines()) {
        let text = text.trim();
        if text.is_empty() || text.starts_with('#') {
            continue;
        }

        let on_line = |cause| HtpasswdError::Line { line, cause };
        let entry = parse_entry(text).map_err(on_line)?;
        if let Some(first) = lines_by_user.insert(entry.user.clone(), line) {
            return Err(on_line(LineError::Repeated(first)));
        }
        entries.push(entry);
    }
    Ok(entries)
}

/// As in Apache and nginx, whatever follows a second colon is a comment.
fn parse_entry(text: &str) -> Result<Entry, LineError> {
    let mut fields = text.split(':').map(str::trim);
    let (Some(user), Some(hash)) = (fields.next(), fields.next()) else {
        return Err(LineError::NotAnEntry);
    };
    if user.is_empty() || hash.is_empty() {
        return Err(LineError::NotAnEntry);
    }
    // Joining two files leaves the second one's mark in a name, which nobody could then type.
    if user.contains(|c: char| c.is_control() || c == '\u{feff}') {
        return Err(LineError::InvisibleCharacter);
    }

    match hash.parse() {
        Ok(hash) => Ok(Entry {
            user: user.into(),
            hash,
        }),
        Err(SlowHashError::Unknown) => Err(LineError::WeakHash(kind_of(hash))),
        Err(cause) => Err(LineError::BadHash(cause)),
    }
}

/// Names the other kinds that `htpasswd` and `openssl passwd` write.
fn kind_of(hash: &str) -> &'static str {
    const BY_PREFIX: [(&str, &str); 6] = [
        ("$apr1$", "MD5 (apr1)"),
        ("$1$", "MD5 crypt"),
        ("$5$", "SHA-256 crypt"),
        ("$6$", "SHA-512 crypt"),
        ("{SHA}", "SHA-1"),
        ("{SSHA}", "salted SHA-1"),
    ];

    for (prefix, kind) in BY_PREFIX {
        if hash.starts_with(prefix) {
            return kind;
        }
    }
    "crypt, plain text or an unknown hash"
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Vec<String>, String> {
        let text = text.replace("HASH", &bcrypt::hash("x", 4).unwrap());
        match parse(text.as_bytes()) {
            Ok(entries) => Ok(entries.into_iter().map(|entry| entry.user).collect()),
            Err(error) => Err(error.to_string()),
        }
    }

    #[test]
    fn a_file_is_read_however_it_was_saved() {
        let text = "\u{feff}# staff\r\n\r\nann:HASH\r\n  zoë b : HASH \r\nAnn:HASH:the other: one";

        assert_eq!(read(text).unwrap(), ["ann", "zoë b", "Ann"]);
        assert_eq!(read("# nobody\n"), Ok(Vec::new()));
    }

    #[test]
    fn a_bad_line_is_named_and_never_quoted() {
        for (line, message) in [
            ("hunter2", "this is not USER:HASH"),
            (":HASH", "this is not USER:HASH"),
            ("bob:", "this is not USER:HASH"),
            ("ann:HASH", "this user is on line 1 too"),
            ("\u{feff}bob:HASH", "the user's name holds a control"),
            ("bob:hunter2", "this password is stored as crypt, plain"),
            ("bob:{SHA}hunter2", "this password is stored as SHA-1"),
            ("bob:$2y$05$hunter2", "this is not a $2a$"),
            ("bob:$argon2id$hunter2", "this is not an Argon2"),
        ] {
            let error = read(&format!("ann:HASH\n\n{line}\n")).unwrap_err();

            assert!(error.starts_with(&format!("line 3: {message}")), "{error}");
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}

//! Any bytes as a log. Its paths and names were once a client's.

use std::io::Cursor;

use crate::policy::Gateway;
use crate::review::log_file::{self, LogFile};
use crate::review::replay::replay;
use crate::review::why::Why;

pub fn read(gateway: &Gateway, bytes: &[u8]) {
    let log = LogFile::new(Cursor::new(bytes.to_vec()));
    if let Ok(report) = log.and_then(|mut log| replay(gateway, &mut log)) {
        assert!(report.already_refused + report.newly_refused <= report.requests);
    }

    let lines = bytes.split(|byte| *byte == b'\n');
    for entry in lines.filter_map(log_file::parse) {
        let shown = Why::of(entry, Some(gateway)).to_string();
        assert!(!shown.contains(['\r', '\u{7}', '\u{202e}']));
    }
}

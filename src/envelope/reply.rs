//! A response of the gateway's own.

use bytes::Bytes;
use http::{HeaderName, StatusCode};

use crate::base::headers::HeaderList;

/// A whole response that the gateway made.
#[derive(Clone, Debug)]
pub struct Reply {
    /// The true status. Some clients are sent another, as gRPC ones are.
    pub status: StatusCode,
    pub headers: HeaderList,
    pub body: Bytes,
}

impl Reply {
    pub fn empty(status: StatusCode) -> Self {
        Self {
            status,
            headers: HeaderList::new(),
            body: Bytes::new(),
        }
    }

    pub fn set(&mut self, name: HeaderName, value: &str) {
        self.headers.append_if_valid(&name, value.as_bytes());
    }
}

//! A connection with a buffer each way, which can be read and written at the same time.

mod connection;
mod input;
mod output;

pub(super) use connection::WeakIo;
pub use connection::{BufferedIo, Writer};
pub use input::Unfinished;

//! JSON lines, which standard output may show as text. Until [`start`] they go nowhere, which keeps
//! the offline commands quiet.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use super::sink::Sink;
use super::text;
use crate::base::clock::{self, Now};
use crate::base::json::push_string;

/// Longer values are cut, so that a client cannot fill the log with one request.
pub const MAX_VALUE: usize = 2048;

static OUTPUT: OnceLock<Arc<Sink>> = OnceLock::new();
static AUDIT: OnceLock<Arc<Sink>> = OnceLock::new();
/// Whether audit lines go to a file of their own.
static AUDIT_APART: AtomicBool = AtomicBool::new(false);
static IS_TEXT: AtomicBool = AtomicBool::new(false);
/// See <https://no-color.org>.
static IS_COLOURED: LazyLock<bool> = LazyLock::new(|| {
    let variable = |name| std::env::var_os(name).unwrap_or_default();
    io::stdout().is_terminal() && variable("NO_COLOR").is_empty() && variable("TERM") != "dumb"
});

/// What a line is about: its `channel` field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    Api,
    Auth,
    Security,
    Audit,
    System,
}

#[derive(Clone, Copy)]
pub enum Level {
    Info,
    Warn,
    Error,
}

impl Channel {
    fn name(self) -> &'static str {
        match self {
            Self::Api => "api",
            Self::Auth => "auth",
            Self::Security => "security",
            Self::Audit => "audit",
            Self::System => "system",
        }
    }
}

impl Level {
    fn name(self) -> &'static str {
        match self {
            Self::Info => "info",
            Self::Warn => "warn",
            Self::Error => "error",
        }
    }
}

/// Starts writing lines to standard output.
pub fn start() -> io::Result<()> {
    let output = Sink::start(
        "output",
        File::from(io::stdout().as_fd().try_clone_to_owned()?),
    )?;
    OUTPUT.get_or_init(|| output);
    Ok(())
}

/// Chooses between text and JSON for standard output. An audit file is always JSON.
pub fn set_text(is_text: bool) {
    IS_TEXT.store(is_text, Relaxed);
}

pub fn is_text() -> bool {
    IS_TEXT.load(Relaxed)
}

pub fn is_audit_apart() -> bool {
    AUDIT_APART.load(Relaxed)
}

/// Opens the audit file afresh, so that a rotated one is let go.
pub fn set_audit_file(path: Option<&Path>) -> io::Result<()> {
    if let Some(path) = path {
        let file = Sink::open(path)?;
        match AUDIT.get() {
            Some(sink) => sink.redirect(file),
            None => drop(AUDIT.set(Sink::start("audit", file)?)),
        }
    }
    AUDIT_APART.store(path.is_some(), Relaxed);
    Ok(())
}

/// Waits a little for queued lines, and says on standard error how many were lost.
pub fn flush() {
    for (name, sink) in [("audit", &AUDIT), ("output", &OUTPUT)] {
        let Some(sink) = sink.get() else { continue };
        let lost = sink.flush(Duration::from_secs(3));
        if lost > 0 {
            let _ = writeln!(
                io::stderr(),
                "portcullis: {lost} lines could not be written to the {name} log"
            );
        }
    }
}

pub fn info(message: &str) -> Line {
    Line::new(Now::read().unix, Level::Info, Channel::System, message)
}

pub fn warn(message: &str) -> Line {
    Line::new(Now::read().unix, Level::Warn, Channel::System, message)
}

pub fn error(message: &str) -> Line {
    Line::new(Now::read().unix, Level::Error, Channel::System, message)
}

/// One JSON object, built field by field. Nothing is logged until [`Line::send`].
#[must_use]
pub struct Line {
    bytes: Vec<u8>,
    channel: Channel,
}

impl Line {
    pub fn new(unix: Duration, level: Level, channel: Channel, message: &str) -> Self {
        let mut line = Self {
            bytes: Vec::with_capacity(512),
            channel,
        };
        line.raw("{\"timestamp\":\"");
        line.timestamp(unix);
        line.raw("\",\"level\":\"");
        line.raw(level.name());
        line.raw("\",\"channel\":\"");
        line.raw(channel.name());
        line.raw("\"");
        line.text("message", message)
    }

    // Inlined, each key is a constant that is stored in one step.
    #[inline(always)]
    pub fn text(mut self, key: &'static str, value: &str) -> Self {
        self.key(key);
        push_string(
            &mut self.bytes,
            &value[..value.floor_char_boundary(MAX_VALUE)],
        );
        self
    }

    /// A list that is too long is left out, since a part of it would pass for the whole.
    pub fn list<'v>(mut self, key: &'static str, values: impl Iterator<Item = &'v str>) -> Self {
        let start = self.bytes.len();
        self.key(key);
        self.raw("[");
        for (index, value) in values.enumerate() {
            if self.bytes.len() - start + value.len() > MAX_VALUE {
                self.bytes.truncate(start);
                return self;
            }
            self.raw(if index == 0 { "" } else { "," });
            push_string(&mut self.bytes, value);
        }
        self.raw("]");
        self
    }

    /// Left out unless it is true.
    pub fn flag(mut self, key: &'static str, value: bool) -> Self {
        if value {
            self.key(key);
            self.raw("true");
        }
        self
    }

    #[inline(always)]
    pub fn maybe(self, key: &'static str, value: Option<&str>) -> Self {
        match value {
            Some(value) => self.text(key, value),
            None => self,
        }
    }

    #[inline]
    pub fn number(mut self, key: &'static str, value: u64) -> Self {
        self.key(key);
        self.raw(itoa::Buffer::new().format(value));
        self
    }

    pub fn maybe_number(self, key: &'static str, value: Option<u64>) -> Self {
        match value {
            Some(value) => self.number(key, value),
            None => self,
        }
    }

    pub fn millis(self, key: &'static str, value: Duration) -> Self {
        let mut line = self.number(key, value.as_millis() as u64);
        line.thousandths(value.subsec_micros() % 1000);
        line
    }

    pub fn send(mut self) {
        self.raw("}\n");
        let apart = self.channel == Channel::Audit && is_audit_apart();
        let sink = if apart { &AUDIT } else { &OUTPUT };
        match sink.get() {
            Some(sink) if apart || !is_text() => sink.push(&self.bytes),
            Some(sink) => sink.push(text::render(&self.bytes, *IS_COLOURED).as_bytes()),
            None => {}
        }
    }

    #[inline(always)]
    fn key(&mut self, key: &'static str) {
        self.raw(",\"");
        self.raw(key);
        self.raw("\":");
    }

    /// RFC 3339 §5.6, to the millisecond. Each thread formats a given second once.
    #[inline]
    fn timestamp(&mut self, unix: Duration) {
        thread_local! {
            static SECOND: RefCell<(u64, String)> =
                const { RefCell::new((u64::MAX, String::new())) };
        }

        SECOND.with_borrow_mut(|(second, text)| {
            if *second != unix.as_secs() {
                *second = unix.as_secs();
                *text = clock::format_time(unix.as_secs() as f64).replace('Z', "");
            }
            self.raw(text);
        });
        self.thousandths(unix.subsec_millis());
        self.raw("Z");
    }

    fn thousandths(&mut self, value: u32) {
        self.bytes.push(b'.');
        self.bytes
            .extend([value / 100, value / 10 % 10, value % 10].map(|digit| b'0' + digit as u8));
    }

    #[inline]
    fn raw(&mut self, text: &str) {
        self.bytes.extend_from_slice(text.as_bytes());
    }
}

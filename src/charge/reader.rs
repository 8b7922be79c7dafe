//! Reads one response for its cost: the head, each part of the body, and the trailers.

use http::HeaderName;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, TRAILER};

use super::Statement;
use super::decode::{Decoder, Undecodable};
use super::events::Texts;
use crate::base::headers::HeaderList;
use crate::capacity::{MemoryPermit, Need};
use crate::config::charge::ChargeSource;
use crate::request::tokens;

/// A body may decode to this much, and beyond that to `MOST_EXPANSION` times its own size.
const FREE_EXPANSION: u64 = 256 << 20;
/// A little more than gzip can reach.
const MOST_EXPANSION: u64 = 1100;

/// So many decoded bytes are read before the thread's other tasks get a turn.
const BYTES_PER_TURN: usize = 128 << 10;

/// The reader itself, with its longest token.
const FOOTPRINT: usize = 4 << 10;

pub struct CostReader<'s> {
    statement: &'s Statement,
    /// `None` once the rest of the body can say nothing more.
    body: Option<Body<'s>>,
}

struct Body<'s> {
    texts: Texts<'s>,
    decoding: Option<Decoding>,
    /// Its type is neither JSON nor an event stream, so it may be a caller's own text.
    is_foreign: bool,
    memory: MemoryPermit,
}

struct Decoding {
    decoder: Decoder,
    plain: Vec<u8>,
    /// How many more bytes it may yield.
    allowance: u64,
}

impl<'s> CostReader<'s> {
    /// Reads the head. What it takes to read the body is counted in `memory`.
    pub fn new(statement: &'s Statement, head: &HeaderList, memory: MemoryPermit) -> Self {
        let mut reader = Self {
            statement,
            body: None,
        };

        reader.read_fields(head);
        for (index, name) in reader.field_sources() {
            let name = name.as_str().as_bytes();
            let is_announced = tokens(head, TRAILER).any(|it| it.eq_ignore_ascii_case(name));
            if statement.has_value(index) && !is_announced {
                statement.close(index, false);
            }
        }

        if !statement.tariff.pointers.is_empty() {
            match Body::new(statement, head, memory) {
                Ok(body) => reader.body = Some(body),
                Err(Undecodable) => reader.close_body(true),
            }
        }
        reader
    }

    /// Reads the next part of the body.
    pub async fn read(&mut self, data: &[u8]) {
        let Some(body) = &mut self.body else { return };
        if body.read(data, self.statement).await.is_err() {
            return self.close_body(true);
        }

        if body.texts.is_done {
            self.end_body();
        }
    }

    /// The body is whole, though trailers may follow.
    pub fn end_body(&mut self) {
        if let Some(body) = &self.body {
            self.close_body(body.is_foreign || !body.texts.is_whole());
        }
    }

    /// The response is whole.
    pub fn end(&mut self, trailers: Option<&HeaderList>) {
        self.end_body();
        if let Some(trailers) = trailers {
            self.read_fields(trailers);
        }
        for (index, _) in self.field_sources() {
            self.statement.close(index, false);
        }
    }

    fn close_body(&mut self, is_doubtful: bool) {
        self.body = None;
        for index in self.statement.body_sources() {
            self.statement.close(index, is_doubtful);
        }
    }

    fn read_fields(&self, fields: &HeaderList) {
        for (index, name) in self.field_sources() {
            for value in fields.get_all(name) {
                self.statement.note(index, value.as_bytes());
            }
        }
    }

    fn field_sources(&self) -> impl Iterator<Item = (usize, &'s HeaderName)> + use<'s> {
        let sources = self.statement.tariff.sources.iter().enumerate();
        sources.filter_map(|(index, source)| match source {
            ChargeSource::Header(name) => Some((index, name)),
            ChargeSource::Body(_) => None,
        })
    }
}

impl<'s> Body<'s> {
    fn new(
        statement: &'s Statement,
        head: &HeaderList,
        memory: MemoryPermit,
    ) -> Result<Self, Undecodable> {
        let mut codings =
            tokens(head, CONTENT_ENCODING).filter(|it| !it.eq_ignore_ascii_case(b"identity"));
        let decoding = match (codings.next(), codings.next()) {
            (None, _) => None,
            (Some(coding), None) => Some(Decoding {
                decoder: Decoder::new(coding)?,
                plain: Vec::new(),
                allowance: FREE_EXPANSION,
            }),
            (Some(_), Some(_)) => return Err(Undecodable),
        };
        // So little is no reason to let a cost go unread, and the request has been counted.
        let _ = memory.take(FOOTPRINT, Need::Refusal);

        let is_foreign = head.get(CONTENT_TYPE).is_some_and(|value| {
            let media_type = String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase();
            !media_type.contains("json") && !media_type.contains("event-stream")
        });
        Ok(Self {
            texts: Texts::new(statement),
            decoding,
            is_foreign,
            memory,
        })
    }

    async fn read(&mut self, mut data: &[u8], statement: &Statement) -> Result<(), Undecodable> {
        let found = &mut |index, text: &[u8]| statement.note(index, text);
        let Some(Decoding {
            decoder,
            plain,
            allowance,
        }) = &mut self.decoding
        else {
            self.texts.scan(data, found);
            return Ok(());
        };

        *allowance = allowance.saturating_add(data.len() as u64 * MOST_EXPANSION);
        let mut in_this_turn = 0;
        loop {
            let had = data.len();
            decoder.step(&mut data, plain)?;
            if plain.is_empty() && data.len() == had {
                return if had == 0 { Ok(()) } else { Err(Undecodable) };
            }
            self.texts.scan(plain, found);

            let held = FOOTPRINT + decoder.memory() + plain.capacity();
            self.memory
                .grow_to(held, Need::Bulk)
                .map_err(|_| Undecodable)?;
            *allowance = allowance
                .checked_sub(plain.len() as u64)
                .ok_or(Undecodable)?;

            in_this_turn += plain.len();
            if in_this_turn >= BYTES_PER_TURN {
                in_this_turn = 0;
                tokio::task::yield_now().await;
            }
        }
    }
}

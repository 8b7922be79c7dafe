//! Looking into a request's body, within bounds on memory and on a request thread's time.
//!
//! A parsed body can take a hundred times its bytes, so no request keeps one while it waits. A check is
//! lent the body for one call, and keeps only what it found. A light body is parsed on the spot,
//! and any other by [`workers`].

use super::body::{BodySource, Content};
use super::context::RequestContext;
use super::extracted::Extracted;
use super::held_body::{Body, Field, MAX_LIGHT_LENGTH, Venue};
use crate::base::headers::HeaderList;
use crate::base::sha256;
use crate::capacity::CallerId;
use crate::capacity::workers::{self, Demand};
use crate::config::Source;
use crate::envelope::{Reason, Refusal};

/// A field's value is held here, in a limit's key, and percent-encoded in a backend's head.
const COPIES_OF_A_FIELD: usize = 6;

impl RequestContext<'_> {
    /// Names whose turn a heavy body takes. Until then, it takes that of the client's address.
    pub fn set_caller(&mut self, caller: CallerId) {
        self.caller = Some(caller);
    }

    /// The whole body, which is read from `source` the first time.
    pub async fn body(&self, source: &mut dyn BodySource) -> Result<&Body, Refusal> {
        let read = match self.body.get() {
            Some(read) => read,
            None => {
                let bytes = source.whole(self.max_body).await;
                self.body.get_or_init(|| bytes.map(Body::new))
            }
        };
        read.as_ref().map_err(Clone::clone)
    }

    /// Whether a check has waited for the body, so that [`Self::now`] may be well in the past.
    pub fn has_read_body(&self) -> bool {
        self.body.get().is_some()
    }

    /// The SHA-256 of the body.
    pub async fn body_digest(&self, source: &mut dyn BodySource) -> Result<[u8; 32], Refusal> {
        let body = self.body(source).await?;
        if let Some(digest) = body.digest.get() {
            return Ok(*digest);
        }

        let bytes = body.bytes.clone();
        let digest = self
            .hash(source, bytes.len(), move || sha256(&bytes))
            .await?;
        Ok(*body.digest.get_or_init(|| digest))
    }

    /// Does `work` that hashes `length` bytes in all: on the spot if they are few, else on a worker.
    pub async fn hash<T: Send + 'static>(
        &self,
        source: &mut dyn BodySource,
        length: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        if length <= MAX_LIGHT_LENGTH {
            return Ok(work());
        }
        Box::pin(self.hand_off(source, length, work)).await
    }

    /// Lends a JSON or form body to `look`, perhaps on another thread.
    pub async fn inspect_body<T: Send + 'static>(
        &self,
        source: &mut dyn BodySource,
        look: impl FnOnce(&Content) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.inspect_body_under(self.head.headers, source, look)
            .await
    }

    /// As [`Self::inspect_body`], with `headers` to say what the body is.
    pub async fn inspect_body_under<T: Send + 'static>(
        &self,
        headers: &HeaderList,
        source: &mut dyn BodySource,
        look: impl FnOnce(&Content) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let body = self.body(source).await?;
        let (content, memory) = match body.venue(headers)? {
            Venue::RequestThread(content) => return look(&content),
            Venue::Worker { content, memory } => (content, memory),
        };
        Box::pin(self.hand_off(source, memory, move || look(&content))).await?
    }

    /// Finds those of `sources` that are in the body, so that [`Self::read`] has them.
    pub async fn load_for(
        &self,
        sources: &[Source],
        body: &mut dyn BodySource,
    ) -> Result<(), Refusal> {
        if sources.iter().any(Source::is_in_body) {
            Box::pin(self.load_fields(sources, body)).await?;
        }
        Ok(())
    }

    async fn load_fields(
        &self,
        sources: &[Source],
        source: &mut dyn BodySource,
    ) -> Result<(), Refusal> {
        let body = self.body(source).await?;
        let mut pointers = Vec::new();
        for wanted in sources {
            if let Source::Body(pointer) = wanted
                && !body.has_field(pointer)
            {
                pointers.push(pointer.to_string());
            }
        }
        if pointers.is_empty() || body.bytes.is_empty() {
            return Ok(());
        }

        let find_all = |content: &Content| {
            let find = |pointer| Field::find(content, pointer);
            pointers
                .into_iter()
                .map(find)
                .collect::<Result<Vec<_>, _>>()
        };
        for field in self.inspect_body(source, find_all).await? {
            if let Extracted::One(text) = &field.value {
                source.hold(COPIES_OF_A_FIELD * text.len())?;
            }
            body.add_field(field);
        }
        Ok(())
    }

    /// Has a worker do `work`, unless the client leaves first.
    pub async fn hand_off<T: Send + 'static>(
        &self,
        source: &mut dyn BodySource,
        memory: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let caller = self.caller.unwrap_or_else(|| CallerId::at(self.client.ip));
        tokio::select! {
            biased;
            done = workers::run(Demand { caller, memory }, work) => {
                done.map_err(|cause| Reason::Overloaded.because(cause.to_string()))
            }
            refusal = source.abandoned() => Err(refusal),
        }
    }
}

//! What a request keeps of its body between checks: its bytes, and what was found in them.

use std::cell::{OnceCell, RefCell};
use std::rc::{Rc, Weak};

use bytes::Bytes;

use super::body::Content;
use super::extracted::Extracted;
use super::field;
use crate::base::headers::HeaderList;
use crate::config::route::BodyType;
use crate::envelope::Refusal;

/// A body of this length is light, whatever it holds.
const ALWAYS_LIGHT: usize = 2 << 10;
/// A longer one is light up to this length, if parsing it takes no more than this memory.
pub const MAX_LIGHT_LENGTH: usize = 64 << 10;
const MAX_LIGHT_MEMORY: usize = 512 << 10;

thread_local! {
    /// The light body that this thread looked into last, so that a request's checks share one
    /// parse unless it waits between them.
    static LAST_LIGHT: RefCell<Option<Rc<Content>>> = const { RefCell::new(None) };
}

/// A whole body, and what checks have found in it.
pub struct Body {
    pub bytes: Bytes,
    fields: RefCell<Vec<Field>>,
    pub(super) digest: OnceCell<[u8; 32]>,
    light: RefCell<Weak<Content>>,
}

/// What a `body:` source found.
#[derive(Clone)]
pub(super) struct Field {
    pointer: String,
    pub value: Extracted<'static>,
    /// Whether a backend might also find it in a list of bodies, or after a form's `;`.
    pub may_be_elsewhere: bool,
}

impl Field {
    pub fn find(content: &Content, pointer: String) -> Result<Self, Refusal> {
        let parsed = content.parsed()?;
        let follows_semicolon = content.kind == BodyType::Form
            && field::follows_semicolon_in_form(&content.bytes, &pointer);

        Ok(Self {
            value: field::point(parsed, &pointer).into_owned(),
            may_be_elsewhere: follows_semicolon || field::is_in_list(&parsed.value, &pointer),
            pointer,
        })
    }
}

impl Body {
    pub(super) fn new(bytes: Bytes) -> Self {
        Self {
            bytes,
            fields: RefCell::default(),
            digest: OnceCell::new(),
            light: RefCell::default(),
        }
    }

    pub(super) fn has_field(&self, pointer: &str) -> bool {
        let fields = self.fields.borrow();
        fields.iter().any(|field| field.pointer == pointer)
    }

    pub(super) fn add_field(&self, field: Field) {
        self.fields.borrow_mut().push(field);
    }

    /// What is at `pointer`. It is `None` if the body cannot be parsed, or if it would have to be
    /// waited for.
    pub(super) fn field(&self, headers: &HeaderList, pointer: &str) -> Option<Field> {
        if self.bytes.is_empty() {
            return Some(Field {
                pointer: pointer.into(),
                value: Extracted::Absent,
                may_be_elsewhere: false,
            });
        }

        let fields = self.fields.borrow();
        if let Some(loaded) = fields.iter().find(|field| field.pointer == pointer) {
            return Some(loaded.clone());
        }
        match self.venue(headers).ok()? {
            Venue::RequestThread(content) => Field::find(&content, pointer.into()).ok(),
            Venue::Worker { .. } => None,
        }
    }

    pub(super) fn venue(&self, headers: &HeaderList) -> Result<Venue, Refusal> {
        if let Some(content) = self.light.borrow().upgrade() {
            return Ok(Venue::RequestThread(content));
        }

        let content = Content::new(headers, self.bytes.clone())?;
        if self.bytes.len() > ALWAYS_LIGHT {
            let memory = content.room();
            if self.bytes.len() > MAX_LIGHT_LENGTH || memory > MAX_LIGHT_MEMORY {
                return Ok(Venue::Worker { content, memory });
            }
        }
        Ok(Venue::RequestThread(self.keep_light(content)))
    }

    /// Makes `content` the thread's last light body, in place of another request's.
    fn keep_light(&self, mut content: Content) -> Rc<Content> {
        content.is_light = true;
        let content = Rc::new(content);
        self.light.replace(Rc::downgrade(&content));
        LAST_LIGHT.set(Some(content.clone()));
        content
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        if self.light.get_mut().strong_count() > 0 {
            let _ = LAST_LIGHT.try_with(RefCell::take);
        }
    }
}

/// Where a body is looked into.
pub(super) enum Venue {
    RequestThread(Rc<Content>),
    Worker { content: Content, memory: usize },
}

//! The header or trailer fields of one message (RFC 9110 §5), in the order in which they came, but
//! with those of one name together.
//!
//! They are kept as the lines of an HTTP/1 head, and a head that is already in that form is not
//! copied. A request is asked for some thirty names, and has few of them. So there is no hash table,
//! but one word that says which names cannot be there. Look-ups are inlined, which makes that test a
//! constant one.

mod field;
pub mod spelling;

use std::fmt;
use std::slice;

use bytes::BytesMut;
use http::{HeaderMap, HeaderName, HeaderValue};

pub use field::{FieldValue, HeaderField};
use field::{LINE_END, SEPARATOR};

/// Names are looked up in any case.
#[derive(Clone, Default)]
pub struct HeaderList {
    /// Holds each field as `Name: value` and a line end, with the name as its sender spelt it.
    text: BytesMut,
    layout: Layout,
}

/// Where the fields are in a text.
#[derive(Clone, Default)]
pub struct Layout {
    lines: Vec<Line>,
    /// In lower case, one after another.
    names: String,
    /// Has the bit [`sketch`] of each name.
    present: u64,
}

#[derive(Clone, Copy)]
struct Line {
    start: u32,
    end: u32,
    name_start: u32,
    name_length: u16,
    sketch: u8,
}

/// The values of one name.
#[derive(Clone)]
pub struct Values<'h> {
    list: &'h HeaderList,
    lines: slice::Iter<'h, Line>,
}

impl Layout {
    /// Of `fields` that httparse has read from `text`, with no leniency. `None` unless each is in
    /// the usual form: one space after the colon, none after the value, and CRLF.
    pub fn of(text: &[u8], fields: &[httparse::Header<'_>]) -> Option<Self> {
        u32::try_from(text.len()).ok()?;
        let mut layout = Self {
            lines: Vec::with_capacity(fields.len()),
            names: String::with_capacity(fields.iter().map(|field| field.name.len()).sum()),
            present: 0,
        };

        let offset = |part: &[u8]| part.as_ptr().addr().checked_sub(text.as_ptr().addr());
        for httparse::Header { name, value } in fields {
            u16::try_from(name.len()).ok()?;
            let start = offset(name.as_bytes())?;
            let value_start = start + name.len() + SEPARATOR.len();

            let rest = text.get(start + name.len()..)?.strip_prefix(SEPARATOR)?;
            let is_usual = rest.get(value.len()..)?.starts_with(LINE_END)
                && (value.is_empty() || offset(value)? == value_start);
            if !is_usual {
                return None;
            }
            layout.add_beside_its_kind(name, start, value_start + value.len() + LINE_END.len());
        }

        layout.names.make_ascii_lowercase();
        Some(layout)
    }

    #[inline(always)]
    fn add_beside_its_kind(&mut self, name: &str, start: usize, end: usize) {
        let may_repeat = self.present & (1 << sketch(name)) != 0;
        self.add(name, start, end);

        if may_repeat && let Some((new, earlier)) = self.lines.split_last() {
            let is_its_kind = |line: &Line| line.sketch == new.sketch && self.is_named(line, name);
            if let Some(last) = earlier.iter().rposition(is_its_kind) {
                self.lines[last + 1..].rotate_right(1);
            }
        }
    }

    #[inline(always)]
    fn add(&mut self, name: &str, start: usize, end: usize) {
        let sketch = sketch(name);
        self.present |= 1 << sketch;
        self.lines.push(Line {
            start: start as u32,
            end: end as u32,
            name_start: self.names.len() as u32,
            name_length: name.len() as u16,
            sketch,
        });
        self.names.push_str(name);
    }

    /// Kept apart, so that the loops which pass over other sketches stay tight.
    #[inline(never)]
    fn is_named(&self, line: &Line, name: &str) -> bool {
        let known = self.name(line);
        known == name || known.eq_ignore_ascii_case(name)
    }

    #[inline]
    fn name(&self, line: &Line) -> &str {
        let start = line.name_start as usize;
        &self.names[start..start + usize::from(line.name_length)]
    }
}

/// Six bits that are the same for a name in any case.
#[inline(always)]
fn sketch(name: &str) -> u8 {
    let [first, last] = match name.as_bytes() {
        [] => [0, 0],
        [only] => [*only, *only],
        [first, .., last] => [*first, *last],
    }
    .map(|byte| usize::from(byte | 0x20));
    ((name.len() * 11 + first * 5 + last) % 64) as u8
}

impl HeaderList {
    pub fn new() -> Self {
        Self::default()
    }

    /// `layout` must be of this very `text`.
    pub fn over(text: BytesMut, layout: Layout) -> Self {
        Self { text, layout }
    }

    /// With room for so many fields, whose names and values take `bytes` in all.
    pub fn with_capacity(fields: usize, bytes: usize) -> Self {
        Self {
            text: BytesMut::with_capacity(bytes + fields * (SEPARATOR.len() + LINE_END.len())),
            layout: Layout {
                lines: Vec::with_capacity(fields),
                names: String::with_capacity(bytes.min(fields * 24)),
                present: 0,
            },
        }
    }

    /// The number of lines.
    pub fn len(&self) -> usize {
        self.layout.lines.len()
    }

    pub fn is_empty(&self) -> bool {
        self.layout.lines.is_empty()
    }

    /// The bytes of all its lines.
    pub fn size(&self) -> usize {
        let lines = self.layout.lines.iter();
        lines.map(|line| (line.end - line.start) as usize).sum()
    }

    #[inline(always)]
    pub fn contains_key(&self, name: impl AsRef<str>) -> bool {
        !self.lines_of(name.as_ref()).is_empty()
    }

    /// The first value.
    #[inline(always)]
    pub fn get(&self, name: impl AsRef<str>) -> Option<FieldValue<'_>> {
        self.get_all(name).next()
    }

    #[inline(always)]
    pub fn get_all(&self, name: impl AsRef<str>) -> Values<'_> {
        Values {
            list: self,
            lines: self.lines_of(name.as_ref()).iter(),
        }
    }

    #[inline]
    pub fn fields(&self) -> impl Iterator<Item = HeaderField<'_>> + Clone {
        self.layout.lines.iter().map(|line| self.field(line))
    }

    /// In lower case, and once for each line.
    #[inline]
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.layout.lines.iter().map(|line| self.layout.name(line))
    }

    /// Adds a field of another list, as it is spelt there.
    pub fn push(&mut self, field: HeaderField<'_>) {
        let start = self.text.len();
        self.text.extend_from_slice(field.line());
        self.layout
            .add_beside_its_kind(field.name, start, self.text.len());
    }

    /// Adds a field in its usual spelling.
    pub fn append(&mut self, name: &HeaderName, value: &HeaderValue) {
        self.append_spelt(name, spelling::usual(name.as_str()), value);
    }

    /// As [`Self::append`], unless no header can have such a value.
    pub fn append_if_valid(&mut self, name: &HeaderName, value: &[u8]) {
        if let Ok(value) = HeaderValue::from_bytes(value) {
            self.append(name, &value);
        }
    }

    /// `spelling` must be `name` in some case.
    pub fn append_spelt(&mut self, name: &HeaderName, spelling: &[u8], value: &HeaderValue) {
        debug_assert!(spelling.eq_ignore_ascii_case(name.as_ref()));
        let start = self.text.len();
        self.write_line(spelling, value);
        self.layout
            .add_beside_its_kind(name.as_str(), start, self.text.len());
    }

    /// As [`Self::append`], in place of any other value.
    pub fn insert(&mut self, name: &HeaderName, value: &HeaderValue) {
        self.remove(name);
        self.append(name, value);
    }

    pub fn remove(&mut self, name: &HeaderName) {
        if self.contains_key(name) {
            self.retain(|known| known != name);
        }
    }

    /// Keeps the fields of the names that are wanted.
    pub fn retain(&mut self, is_wanted: impl Fn(&str) -> bool) {
        let mut lines = std::mem::take(&mut self.layout.lines);
        lines.retain(|line| is_wanted(self.layout.name(line)));
        self.layout.lines = lines;
    }

    /// Gives each field the value that `change` has for it, if any.
    pub fn change_values(&mut self, change: impl Fn(HeaderField<'_>) -> Option<HeaderValue>) {
        for index in 0..self.len() {
            let field = self.field(&self.layout.lines[index]);
            let Some(value) = change(field) else { continue };

            let (start, spelling) = (self.text.len(), field.spelling().to_vec());
            self.write_line(&spelling, &value);
            let line = &mut self.layout.lines[index];
            (line.start, line.end) = (start as u32, self.text.len() as u32);
        }
    }

    fn write_line(&mut self, spelling: &[u8], value: &HeaderValue) {
        self.text.extend_from_slice(spelling);
        self.text.extend_from_slice(SEPARATOR);
        self.text.extend_from_slice(value.as_bytes());
        self.text.extend_from_slice(LINE_END);
    }

    #[inline(always)]
    fn lines_of(&self, name: &str) -> &[Line] {
        let sketch = sketch(name);
        if self.layout.present & (1 << sketch) == 0 {
            return &[];
        }
        self.search(name, sketch)
    }

    #[inline(never)]
    fn search(&self, name: &str, sketch: u8) -> &[Line] {
        let lines = &self.layout.lines;
        let is_named = |line: &Line| line.sketch == sketch && self.layout.is_named(line, name);

        let Some(first) = lines.iter().position(is_named) else {
            return &[];
        };
        let more = lines[first + 1..].iter().take_while(|line| is_named(line));
        &lines[first..=first + more.count()]
    }

    #[inline]
    fn field(&self, line: &Line) -> HeaderField<'_> {
        let text = &self.text[line.start as usize..line.end as usize];
        HeaderField::new(self.layout.name(line), text)
    }
}

impl<'h> Iterator for Values<'h> {
    type Item = FieldValue<'h>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some(self.list.field(self.lines.next()?).value())
    }
}

impl DoubleEndedIterator for Values<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        Some(self.list.field(self.lines.next_back()?).value())
    }
}

/// It is a copy, so it holds on to none of the buffers that the map's values were read into.
impl From<&HeaderMap> for HeaderList {
    fn from(map: &HeaderMap) -> Self {
        let sizes = map
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len());
        let mut list = Self::with_capacity(map.len(), sizes.sum());
        // A map has the lines of a name together already.
        for (name, value) in map {
            let start = list.text.len();
            list.write_line(spelling::usual(name.as_str()), value);
            list.layout.add(name.as_str(), start, list.text.len());
        }
        list
    }
}

impl From<&HeaderList> for HeaderMap {
    fn from(list: &HeaderList) -> Self {
        list.fields().filter_map(HeaderField::to_owned).collect()
    }
}

/// Values may be secrets.
impl fmt::Debug for HeaderList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.names()).finish()
    }
}

#[cfg(test)]
impl HeaderList {
    pub fn of(fields: &[(&str, &str)]) -> Self {
        let mut list = Self::new();
        for (name, value) in fields {
            list.append(&name.parse().unwrap(), &value.parse().unwrap());
        }
        list
    }
}

#[cfg(test)]
mod tests;

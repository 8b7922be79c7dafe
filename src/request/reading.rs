//! The ways in which backends may read a path.
//!
//! The router compares the strictest reading with the most lenient: any backend's own lies between
//! the two, so if they agree on the route, it does too.

use std::cell::OnceCell;

use percent_encoding::percent_decode_str;

use super::affix::{FoldedAffix, fold_letters};
use super::path;

/// It matches a parameter and no literal, as no folded name holds it.
const VANISHING: &str = ";";

/// One segment of a path that is not plain.
pub struct Folded<'p> {
    sent: &'p str,
    /// By [`path::fold`]. [`VANISHING`] for one that folding empties, such as `;v1` or `...`.
    name: String,
    /// The segment after each round of decoding, in one case. Only an affix needs them.
    decodings: OnceCell<Vec<String>>,
}

pub fn fold_all(path: &str) -> Vec<Folded<'_>> {
    let mut folded = Vec::new();
    for sent in path::segments(path) {
        let mut name = path::fold(sent);
        if name.is_empty() && !sent.is_empty() {
            name = VANISHING.into();
        }
        folded.push(Folded {
            sent,
            name,
            decodings: OnceCell::new(),
        });
    }
    folded
}

impl Folded<'_> {
    pub fn is_empty(&self) -> bool {
        self.sent.is_empty()
    }

    pub fn read(&self) -> ReadSegment<'_> {
        ReadSegment {
            name: &self.name,
            origin: Origin::Folded(self.sent, &self.decodings),
        }
    }
}

/// A segment as the router looks it up.
#[derive(Clone, Copy)]
pub struct ReadSegment<'s> {
    pub name: &'s str,
    origin: Origin<'s>,
}

#[derive(Clone, Copy)]
enum Origin<'s> {
    /// Every backend reads the name.
    Plain,
    /// As sent, and the place for its decodings.
    Folded(&'s str, &'s OnceCell<Vec<String>>),
}

/// For which backends a segment must have an affix. Folding can reveal one, as in `a.JSON`, and can
/// also take one away, as in `a;.json`, so the router asks both ways.
#[derive(Clone, Copy)]
pub enum Backends {
    Some,
    MostLenient,
}

impl<'s> ReadSegment<'s> {
    pub fn plain(name: &'s str) -> Self {
        Self {
            name,
            origin: Origin::Plain,
        }
    }

    pub fn has(&self, affix: &FoldedAffix, backends: Backends) -> bool {
        let Origin::Folded(sent, decodings) = self.origin else {
            return affix.surrounds(self.name);
        };

        match backends {
            Backends::Some => {
                let decodings = decodings.get_or_init(|| decodings_of(sent));
                decodings.iter().any(|text| has_at_some_cut(text, affix))
            }
            Backends::MostLenient => {
                let keeps_its_end = affix.suffix.is_empty() || !hides_a_cut(sent);
                keeps_its_end && affix.surrounds(&fold_letters(self.name))
            }
        }
    }
}

fn decodings_of(sent: &str) -> Vec<String> {
    let mut text = sent.to_owned();
    let mut all = Vec::new();
    for _ in 0..=path::MAX_DECODINGS {
        all.push(fold_letters(&text));
        all.push(fold_letters(&path::without_controls(&text)));
        if !text.contains('%') {
            break;
        }
        text = percent_decode_str(&text).decode_utf8_lossy().into_owned();
    }
    all.dedup();
    all
}

fn has_at_some_cut(text: &str, affix: &FoldedAffix) -> bool {
    let cuts = text.match_indices(path::CUTS).map(|(at, _)| at);
    // Trimmed once, since a segment may have thousands of cuts.
    let indent = text.len() - text.trim_start().len();

    cuts.chain([text.len()]).any(|end| {
        let trimmed = path::trim(&text[indent..end]);
        [&text[..end], &text[..indent + trimmed.len()], trimmed]
            .iter()
            .any(|name| affix.surrounds(name))
    })
}

/// Whether backends that cut a segment would cut it in different places, by when they decode it.
fn hides_a_cut(sent: &str) -> bool {
    path::decode(sent).matches(path::CUTS).count() != sent.matches(path::CUTS).count()
}

/// One way in which a backend may treat the segments that have no name.
#[derive(Clone, Copy)]
struct Reading {
    empty: Empty,
    vanishing: Vanishing,
}

/// What becomes of the empty segment in `/a//b`.
#[derive(Clone, Copy)]
enum Empty {
    Kept,
    Merged,
}

/// What becomes of the middle segment in `/a/;v1/b`.
#[derive(Clone, Copy)]
enum Vanishing {
    /// It can fill a parameter.
    Value,
    /// The path is `/a//b`.
    Emptied,
    /// The path is `/a/b`.
    Dropped,
}

impl Reading {
    /// Every pairing but one: where slashes are merged, an emptied segment is a dropped one.
    const ALL: [Self; 5] = [
        Self::new(Empty::Kept, Vanishing::Value),
        Self::new(Empty::Merged, Vanishing::Value),
        Self::new(Empty::Kept, Vanishing::Emptied),
        Self::new(Empty::Kept, Vanishing::Dropped),
        Self::new(Empty::Merged, Vanishing::Dropped),
    ];

    const fn new(empty: Empty, vanishing: Vanishing) -> Self {
        Self { empty, vanishing }
    }

    /// What the backend sees of a segment, if anything.
    fn read(self, segment: ReadSegment<'_>) -> Option<ReadSegment<'_>> {
        match segment.name {
            "" => match self.empty {
                Empty::Kept => Some(segment),
                Empty::Merged => None,
            },
            VANISHING => match self.vanishing {
                Vanishing::Value => Some(segment),
                Vanishing::Emptied => Some(ReadSegment::plain("")),
                Vanishing::Dropped => None,
            },
            _ => Some(segment),
        }
    }
}

/// The segments under each [`Reading`]. `None` if several of them vanish, since each could then go
/// its own way.
pub fn readings<'s>(
    segments: impl Iterator<Item = ReadSegment<'s>> + Clone,
) -> Option<impl Iterator<Item = impl Iterator<Item = ReadSegment<'s>> + Clone>> {
    let vanishing = segments.clone().filter(|segment| segment.name == VANISHING);
    if vanishing.count() > 1 {
        return None;
    }

    let read_all = move |reading: Reading| {
        segments
            .clone()
            .filter_map(move |segment| reading.read(segment))
    };
    Some(Reading::ALL.into_iter().map(read_all))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nameless_segments_are_read_in_every_way() {
        let folded = fold_all("/A.//;v1/%62;x");
        let all: Vec<_> = readings(folded.iter().map(Folded::read))
            .unwrap()
            .map(|reading| Vec::from_iter(reading.map(|segment| segment.name)).join("/"))
            .collect();
        assert_eq!(all, ["a//;/b", "a/;/b", "a///b", "a//b", "a/b"]);

        assert!(readings(fold_all("/;a/;b").iter().map(Folded::read)).is_none());
    }

    #[test]
    fn backends_differ_on_an_affix() {
        let affix = FoldedAffix {
            prefix: String::new(),
            suffix: ".json".into(),
        };
        for (path, expected) in [
            ("/A.json", [true, true]),
            ("/a%2EJSON.;x", [true, true]),
            ("/a;.json", [true, false]),
            ("/a%3Bb.json;c", [true, false]),
            ("/a.json%3Bb;c.json", [true, false]),
            ("/%20.json", [true, false]),
            ("/A.jsonp", [false, false]),
        ] {
            let folded = fold_all(path);
            let found = [Backends::Some, Backends::MostLenient]
                .map(|backends| folded[0].read().has(&affix, backends));
            assert_eq!(found, expected, "{path}");
        }
    }
}

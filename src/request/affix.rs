//! The text around a parameter in one segment, as in `{name}.json` or `Products({id})`.

use std::cmp::Reverse;

use percent_encoding::percent_decode_str;

use super::field::fold_case;
use super::path;

/// What stands before and after a parameter, as clients send it. One of the two may be empty.
#[derive(Clone, Debug, PartialEq)]
pub struct Affix {
    pub prefix: String,
    pub suffix: String,
}

impl Affix {
    /// The parameter's text, still encoded and never empty, if the segment has this text around it.
    pub fn value<'s>(&self, sent: &'s str) -> Option<&'s str> {
        if !self.suffix.is_empty()
            && let Some(name) = path::without_matrix(sent)
        {
            // In `a.json;v=b.json`, a backend that does not cut finds another value than `a`.
            let parameters = fold_letters(path::trim(&sent[name.len()..]));
            if parameters.ends_with(&self.fold().suffix) {
                return None;
            }
            return self.between(name);
        }
        self.between(sent)
    }

    /// Any byte of the affix may be sent escaped. `sent` has passed [`path::inspect`], so each `%`
    /// in it starts an escape.
    fn between<'s>(&self, sent: &'s str) -> Option<&'s str> {
        let mut start = 0;
        for _ in percent_decode_str(&self.prefix) {
            let is_escape = *sent.as_bytes().get(start)? == b'%';
            start += if is_escape { 3 } else { 1 };
        }

        let mut end = sent.len();
        for _ in percent_decode_str(&self.suffix) {
            let is_escape = matches!(sent.as_bytes()[..end], [.., b'%', _, _]);
            end = end.checked_sub(if is_escape { 3 } else { 1 })?;
        }

        let fits = start < end
            && path::decodes_alike(sent.get(..start)?, &self.prefix)
            && path::decodes_alike(sent.get(end..)?, &self.suffix);
        fits.then(|| &sent[start..end])
    }

    /// Whether the segment has this very text around something, so that no decoding is needed.
    pub fn is_spelt(&self, sent: &str) -> bool {
        let end = sent.len().saturating_sub(self.suffix.len());
        let (Some(prefix), Some(suffix)) = (sent.get(..self.prefix.len()), sent.get(end..)) else {
            return false;
        };
        self.prefix.len() < end
            && path::is_spelt(prefix, &self.prefix)
            && path::is_spelt(suffix, &self.suffix)
    }

    pub fn fold(&self) -> FoldedAffix {
        FoldedAffix {
            prefix: fold_letters(&path::decode(&self.prefix)),
            suffix: fold_letters(&path::decode(&self.suffix)),
        }
    }
}

/// An [`Affix`] decoded and in one case. Two routes whose affixes fold alike tie.
#[derive(PartialEq)]
pub struct FoldedAffix {
    pub prefix: String,
    pub suffix: String,
}

impl FoldedAffix {
    pub fn surrounds(&self, folded: &str) -> bool {
        folded.len() > self.prefix.len() + self.suffix.len()
            && folded.starts_with(&self.prefix)
            && folded.ends_with(&self.suffix)
    }

    /// The most text first, and then the most text before the parameter. Two different affixes of
    /// one rank never fit the same segment.
    pub fn rank(&self) -> Reverse<(usize, usize)> {
        let before = self.prefix.chars().count();
        Reverse((before + self.suffix.chars().count(), before))
    }
}

/// As [`fold_case`], but a letter folds alike wherever it stands, which a final sigma does not.
pub fn fold_letters(text: &str) -> String {
    fold_case(text).replace('ς', "σ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_value_is_what_the_affix_leaves() {
        for (prefix, suffix, sent, expected) in [
            ("", ".json", "a.b.json", Some("a.b")),
            ("", ".json", ".json", None),
            ("", ".json", "a.JSON", None),
            ("", ".json", "a.json;jsessionid=1", Some("a")),
            ("", ".json", "a.json;v=b.json", None),
            ("", ".json", "a.json;v=b.JSON.", None),
            ("", ":go", "a%20%3Ago", Some("a%20")),
            ("P(", ")", "P%28'é'%29", Some("'é'")),
            ("ab", "bc", "abc", None),
            ("%C3%A9", "", "é1", Some("1")),
            ("v", "", "é", None),
            ("", "d", "a%2d", None),
        ] {
            let affix = Affix {
                prefix: prefix.into(),
                suffix: suffix.into(),
            };
            assert_eq!(affix.value(sent), expected, "{sent}");
        }
    }
}

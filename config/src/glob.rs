//! Patterns in which `*` stands for any text, slashes included.

use std::convert::Infallible;
use std::str::FromStr;

/// A pattern in which `*` stands for any text, slashes included. No other character is special.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Glob(String);

impl Glob {
    /// Every text is a valid pattern, so this cannot fail.
    pub fn new(pattern: impl Into<String>) -> Self {
        Self(pattern.into())
    }

    /// The pattern as it was written.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// What every match starts with.
    pub fn prefix(&self) -> &str {
        self.0.split('*').next().unwrap_or_default()
    }

    /// Whether the whole of `text` matches. This never backtracks, so it takes linear time.
    pub fn matches(&self, text: &str) -> bool {
        matches(&self.0, text)
    }

    /// The same pattern with its ASCII letters in lower case.
    pub fn to_lowercase(&self) -> Self {
        Self(self.0.to_ascii_lowercase())
    }
}

pub(crate) fn matches(pattern: &str, text: &str) -> bool {
    let Some(star) = pattern.bytes().position(|byte| byte == b'*') else { return pattern == text };
    let (first, rest) = (&pattern[..star], &pattern[star + 1..]);
    if rest.is_empty() {
        return text.starts_with(first);
    }
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = text.strip_prefix(first).and_then(|text| text.strip_suffix(last));
    let mut pieces = middle.split('*').filter(|piece| !piece.is_empty());
    between
        .and_then(|text| pieces.try_fold(text, |text, piece| Some(text.split_once(piece)?.1)))
        .is_some()
}

impl FromStr for Glob {
    type Err = Infallible;

    fn from_str(pattern: &str) -> Result<Self, Infallible> {
        Ok(Self::new(pattern))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_spans_anything_and_pieces_never_overlap() {
        for (pattern, text, expected) in [
            ("/a/*", "/a/b/c", true),
            ("/a/*", "/a", false),
            ("*", "", true),
            ("a*b*c", "a-b-b-c", true),
            ("ab*bc", "abc", false),
            ("*a*a*", "a", false),
            ("a?", "ab", false),
        ] {
            assert_eq!(Glob::new(pattern).matches(text), expected, "{pattern} on {text}");
        }
    }
}

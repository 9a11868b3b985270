//! Text with placeholders, such as `{key}{secret}{time}`.

use std::fmt;
use std::str::FromStr;

use crate::diagnostic::suggestion;

/// What a signature can be made of.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placeholder {
    Key,
    Secret,
    Time,
    Nonce,
    Method,
    Path,
    Query,
    Body,
    Signature,
}

const PLACEHOLDERS: [(&str, Placeholder); 9] = [
    ("key", Placeholder::Key),
    ("secret", Placeholder::Secret),
    ("time", Placeholder::Time),
    ("nonce", Placeholder::Nonce),
    ("method", Placeholder::Method),
    ("path", Placeholder::Path),
    ("query", Placeholder::Query),
    ("body", Placeholder::Body),
    ("signature", Placeholder::Signature),
];

/// Braces around anything but one word are plain text.
#[derive(Clone, PartialEq)]
pub struct Template {
    written: String,
    /// Plain text, and the placeholder that follows it.
    pieces: Vec<(String, Option<Placeholder>)>,
}

impl Template {
    /// As it is written. It may hold a credential.
    pub fn expose(&self) -> &str {
        &self.written
    }

    #[doc(hidden)]
    pub fn has(&self, placeholder: Placeholder) -> bool {
        self.pieces.iter().any(|(_, own)| *own == Some(placeholder))
    }

    /// As it is written, but with `mask` for each text between placeholders that has a letter or a
    /// digit, and so may be a credential.
    pub(crate) fn with_words_as(&self, mask: &str) -> String {
        let piece = |(text, next): &(String, Option<Placeholder>)| {
            let text = if text.contains(char::is_alphanumeric) { mask } else { text };
            match PLACEHOLDERS.iter().find(|(_, known)| Some(*known) == *next) {
                Some((name, _)) => format!("{text}{{{name}}}"),
                None => text.to_owned(),
            }
        };
        self.pieces.iter().map(piece).collect()
    }

    /// The filled text, in pieces.
    #[doc(hidden)]
    pub fn fill<'a>(
        &'a self,
        value: impl Fn(Placeholder) -> &'a [u8],
    ) -> impl Iterator<Item = &'a [u8]> {
        let pieces = self.pieces.iter();
        pieces.flat_map(move |(text, next)| [text.as_bytes(), next.map_or(&[][..], &value)])
    }
}

impl FromStr for Template {
    type Err = String;

    fn from_str(written: &str) -> Result<Self, String> {
        let is_word = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        };
        let (mut pieces, mut start) = (Vec::new(), 0);
        for (at, _) in written.match_indices('{') {
            let name = written[at + 1..].split_once('}').map(|(name, _)| name);
            let Some(name) = name.filter(|name| is_word(name)) else { continue };
            let Some((_, found)) = PLACEHOLDERS.iter().find(|(known, _)| *known == name) else {
                let hint = suggestion(name, PLACEHOLDERS.iter().map(|(known, _)| *known));
                return Err(format!("unknown placeholder `{{{name}}}`; {hint}"));
            };
            pieces.push((written[start..at].to_owned(), Some(*found)));
            start = at + name.len() + "{}".len();
        }
        pieces.push((written[start..].to_owned(), None));
        Ok(Self { written: written.to_owned(), pieces })
    }
}

impl fmt::Debug for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("***")
    }
}

//! From a message's bytes to text that can be parsed.

use std::borrow::Cow;

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8};
use http::{HeaderMap, header};
use minibar_config::{BodyMatch, Selector};

use super::Document;
use crate::compression::{self, Coding};
use crate::request::RequestRef;

/// The most that a compressed request body may grow to.
const MAX_REQUEST: usize = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Json,
    Xml,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unreadable;

/// The media type as written, and its parameters.
pub fn media_type(headers: &HeaderMap) -> (&str, impl Iterator<Item = (&str, &str)>) {
    let value = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let mut pieces = value.unwrap_or_default().split(';');
    let essence = pieces.next().unwrap_or_default().trim();
    let parameters = pieces.map(|piece| piece.split_once('=').unwrap_or((piece, "")));
    (essence, parameters.map(|(name, value)| (name.trim(), value.trim().trim_matches('"'))))
}

pub struct Text<'a> {
    pub format: Format,
    pub text: Cow<'a, str>,
    /// Where the text starts in the body, unless it was transcoded.
    pub offset: Option<usize>,
}

impl<'a> Text<'a> {
    /// Goes by the first character, since suppliers mislabel. `None` if it is neither JSON nor XML.
    pub fn read(headers: &HeaderMap, body: &'a [u8]) -> Result<Option<Self>, Unreadable> {
        let marked = Encoding::for_bom(body);
        let body = &body[marked.map_or(0, |(_, length)| length)..];
        let format = match body.iter().find(|byte| !byte.is_ascii_whitespace() && **byte != 0) {
            Some(b'{' | b'[') => Format::Json,
            Some(b'<') => Format::Xml,
            _ => return Ok(None),
        };
        let charset = media_type(headers).1.find(|(name, _)| name.eq_ignore_ascii_case("charset"));
        let labels = [charset.map(|(_, label)| label), declared_encoding(body)];
        let labelled =
            labels.into_iter().flatten().map(|label| Encoding::for_label(label.as_bytes()));
        let mut claims = marked.map(|(encoding, _)| Some(encoding)).into_iter().chain(labelled);
        let encoding = claims.next().unwrap_or(Some(UTF_8)).ok_or(Unreadable)?;
        // Parsers differ on whom to believe, which matters only beyond ASCII.
        if marked.is_none() && claims.any(|claim| claim != Some(encoding)) && !body.is_ascii() {
            return Err(Unreadable);
        }
        let text = encoding.decode_without_bom_handling_and_without_replacement(body);
        let text = text.ok_or(Unreadable)?;
        let offset =
            matches!(text, Cow::Borrowed(_)).then(|| marked.map_or(0, |(_, length)| length));
        Ok(Some(Self { format, text, offset }))
    }

    pub fn parse(&self) -> Result<Document<'_>, Unreadable> {
        Document::parse(self.format, &self.text)
    }
}

fn declared_encoding(body: &[u8]) -> Option<&str> {
    let declaration = body.strip_prefix(b"<?xml")?;
    let length = declaration.iter().take(200).position(|byte| *byte == b'?')?;
    let (_, rest) = str::from_utf8(&declaration[..length]).ok()?.split_once("encoding")?;
    rest.split(['"', '\'']).nth(1)
}

impl RequestRef<'_> {
    /// The body without its content coding.
    pub fn plain_body(&self) -> Result<Bytes, Unreadable> {
        let coding = Coding::of(self.headers).ok_or(Unreadable)?;
        compression::decode(coding, self.body, MAX_REQUEST).or(Err(Unreadable))
    }

    /// Looks at the parsed body. `None` if it is neither JSON nor XML.
    pub fn with_document<T>(
        &self,
        look: impl FnOnce(&Document<'_>) -> T,
    ) -> Result<Option<T>, Unreadable> {
        let body = self.plain_body()?;
        let text = Text::read(self.headers, &body)?;
        text.map(|text| Ok(look(&text.parse()?))).transpose()
    }
}

/// The plain values that `selector` finds in a request's body.
pub fn select_text(
    selector: &Selector,
    request: RequestRef<'_>,
) -> Result<Vec<String>, Unreadable> {
    request.with_document(|document| document.texts(selector))?.unwrap_or(Ok(Vec::new()))
}

/// Fails on a body that an origin might read, and the gateway cannot.
pub fn body_matches(wanted: &BodyMatch, request: RequestRef<'_>) -> Result<bool, Unreadable> {
    let matches = |document: &Document<'_>| match &wanted.equals {
        None => !document.select(&wanted.select).is_empty(),
        Some(value) => (document.texts(&wanted.select))
            .is_ok_and(|found| !found.is_empty() && found.iter().all(|text| text == value)),
    };
    let is_form =
        media_type(request.headers).0.eq_ignore_ascii_case("application/x-www-form-urlencoded");
    request
        .with_document(matches)?
        .or((is_form || request.body.is_empty()).then_some(false))
        .ok_or(Unreadable)
}

impl Document<'_> {
    /// Fails if the selector finds something that is no plain value, rather than pass it over.
    pub fn texts(&self, selector: &Selector) -> Result<Vec<String>, Unreadable> {
        let values = self.select(selector).into_iter().flat_map(|index| self.values(index));
        values.map(|value| value.map(str::to_owned).ok_or(Unreadable)).collect()
    }
}

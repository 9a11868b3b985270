//! Multipart bodies (RFC 2046 §5.1): forms, and SOAP with attachments.

use std::ops::Range;

use memchr::memmem;

use super::ReadError::{self, Malformed};
use super::{parameter, with_parameters};

/// More than this is no search and no search result.
const MAX_PARTS: usize = 1000;
const MAX_HEADERS: usize = 32;

pub(crate) struct Multipart<'a> {
    /// What stands before the first part and after the last, which receivers are to pass over.
    pub outside: [&'a [u8]; 2],
    pub parts: Vec<Part<'a>>,
}

pub(crate) struct Part<'a> {
    pub headers: Vec<(&'a str, &'a str)>,
    pub content: &'a [u8],
    /// Where `content` is in the body.
    pub range: Range<usize>,
}

impl<'a> Part<'a> {
    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> &'a str {
        let found = self.headers.iter().find(|(own, _)| own.eq_ignore_ascii_case(name));
        found.map_or("", |(_, value)| value)
    }

    /// The name of a form's field.
    pub fn name(&self) -> Option<&'a str> {
        parameter(self.header("content-disposition"), "name")
    }

    /// Whether its content stands in the body as it is, and not in base64 or the like.
    pub fn is_verbatim(&self) -> bool {
        let encoding = self.header("content-transfer-encoding").to_ascii_lowercase();
        matches!(&*encoding, "" | "binary" | "8bit" | "7bit")
    }

    /// Whether its type says XML or JSON.
    pub fn is_labelled_document(&self) -> bool {
        let essence = with_parameters(self.header("content-type")).0.to_ascii_lowercase();
        essence.ends_with("xml") || essence.ends_with("json")
    }
}

/// `None` if the type is not multipart. Fails if the boundary also stands anywhere but between
/// parts, since parsers would then cut the body in different places.
pub(super) fn parse<'a>(
    content_type: &str,
    body: &'a [u8],
) -> Option<Result<Multipart<'a>, ReadError>> {
    let kind = content_type.trim_start().get(.."multipart/".len())?;
    kind.eq_ignore_ascii_case("multipart/").then(|| {
        let boundary = parameter(content_type, "boundary").filter(|text| !text.is_empty());
        cut(body, &format!("--{}", boundary.ok_or(Malformed)?)).ok_or(Malformed)
    })
}

fn cut<'a>(body: &'a [u8], delimiter: &str) -> Option<Multipart<'a>> {
    let (mut preamble, mut parts, mut part_start) = (&[][..], Vec::new(), None);
    let mut delimiters = memmem::find_iter(body, delimiter);
    loop {
        let at = delimiters.next().filter(|_| parts.len() < MAX_PARTS)?;
        let before = match &body[..at] {
            [before @ .., b'\r', b'\n'] | [before @ .., b'\n'] | before @ [] => before,
            _ => return None,
        };
        match part_start {
            None => preamble = before,
            Some(start) => parts.push(part(before, start)?),
        }
        let after = &body[at + delimiter.len()..];
        if let Some(epilogue) = after.strip_prefix(b"--") {
            let outside = [preamble.trim_ascii(), epilogue.trim_ascii()];
            return delimiters.next().is_none().then_some(Multipart { outside, parts });
        }
        let line = after.split_inclusive(|byte| *byte == b'\n').next()?;
        line.trim_ascii().is_empty().then_some(())?;
        part_start = Some(at + delimiter.len() + line.len());
    }
}

/// The part that starts at `start` and ends with `body`.
fn part(body: &[u8], mut start: usize) -> Option<Part<'_>> {
    let mut headers = Vec::new();
    for line in body.get(start..)?.split_inclusive(|byte| *byte == b'\n') {
        start += line.len();
        let line = str::from_utf8(line).ok().filter(|_| headers.len() < MAX_HEADERS)?;
        if line.trim_ascii().is_empty() {
            break;
        }
        // A folded line is kept as a header without a name.
        let (name, value) =
            if line.starts_with([' ', '\t']) { ("", line) } else { line.split_once(':')? };
        headers.push((name.trim_ascii(), value.trim_ascii()));
    }
    Some(Part { headers, content: &body[start..], range: start..body.len() })
}

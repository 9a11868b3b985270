//! One spelling for each path (RFC 3986 §6.2.2), so routing, the key and the origin agree.

use std::borrow::Cow;
use std::fmt::Write;

use percent_encoding::{CONTROLS, utf8_percent_encode};

/// With [`normalize_escapes`], and without dot segments.
pub fn normalize_path(path: &str) -> Cow<'_, str> {
    let is_odd = |before: u8, byte: u8| {
        (byte == b'%') | !byte.is_ascii_graphic() | ((before == b'/') & (byte == b'.'))
    };
    if path.starts_with('/') && !any_pair(path, is_odd) {
        return Cow::Borrowed(path);
    }
    Cow::Owned(without_dot_segments(&normalize_escapes(path)))
}

/// How a lax server would read a normalised path, if that differs: with `\` and escaped slashes as
/// separators, without `;parameters`, and with runs of slashes merged. Dot segments are left in.
pub fn lax_reading(path: &str) -> Option<String> {
    let is_lax = |byte: u8| (byte == b'%') | (byte == b'\\') | (byte == b';');
    let is_odd = |before: u8, byte: u8| is_lax(byte) | ((before == b'/') & (byte == b'/'));
    if !path.bytes().next().is_some_and(is_lax) && !any_pair(path, is_odd) {
        return None;
    }
    let split = path.replace("%2F", "/").replace("%5C", "/").replace('\\', "/").replace("%3B", ";");
    let mut lax = String::with_capacity(path.len());
    for segment in split.split('/').skip(1) {
        if !lax.ends_with('/') {
            lax.push('/');
        }
        lax.push_str(segment.split(';').next().unwrap_or_default());
    }
    (lax != path).then_some(lax)
}

/// Whether `holds` for any two bytes in a row. It never stops early, so that it is vectorised.
fn any_pair(text: &str, holds: impl Fn(u8, u8) -> bool) -> bool {
    let (bytes, next) = (text.as_bytes(), text.as_bytes().get(1..).unwrap_or_default());
    bytes.iter().zip(next).fold(false, |found, (first, second)| found | holds(*first, *second))
}

/// Escapes spaces and what is not ASCII, as clients do with what people write.
pub(crate) fn escape_text(text: &str) -> Cow<'_, str> {
    utf8_percent_encode(text, const { &CONTROLS.add(b' ') }).into()
}

/// Escapes what must be, decodes escaped unreserved characters, and upper-cases other escapes.
pub fn normalize_escapes(path: &str) -> String {
    let path = escape_text(path);
    let mut pieces = path.split('%');
    let mut normal = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let escaped = piece
            .get(..2)
            .filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()))
            .and_then(|digits| u8::from_str_radix(digits, 16).ok());
        match escaped {
            Some(byte) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => {
                normal.push(char::from(byte));
                normal.push_str(&piece[2..]);
            }
            Some(byte) => _ = write!(normal, "%{byte:02X}{}", &piece[2..]),
            // Left bare, `%%32e` would turn into `%2e`, which the origin reads as a dot.
            None => _ = write!(normal, "%25{piece}"),
        }
    }
    normal
}

fn without_dot_segments(path: &str) -> String {
    let mut kept = Vec::new();
    let mut segments = path.strip_prefix('/').unwrap_or(path).split('/').peekable();
    while let Some(segment) = segments.next() {
        if segment == ".." {
            kept.pop();
        }
        if !matches!(segment, "." | "..") {
            kept.push(segment);
        } else if segments.peek().is_none() {
            kept.push("");
        }
    }
    format!("/{}", kept.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_path_agree() {
        for (spelled, normal) in [
            ("", "/"),
            ("/a//b/", "/a//b/"),
            ("/search/../book", "/book"),
            ("/search/%2e%2E/book", "/book"),
            ("/../../a/./b/..", "/a/"),
            ("/%68otel%2f1%c3%a9", "/hotel%2F1%C3%A9"),
            ("/%%32e%/é%4", "/%252e%25/%C3%A9%254"),
            ("/.well-known/..x", "/.well-known/..x"),
        ] {
            assert_eq!(normalize_path(spelled), normal, "{spelled}");
            assert_eq!(normalize_path(normal), normal, "a second pass over {normal}");
        }
    }
}

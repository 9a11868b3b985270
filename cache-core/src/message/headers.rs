//! Reading and writing headers.

use http::header::{self, AsHeaderName};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::header_names::write_name;

/// Whether the header is there. Going through the few names of a message takes a fraction of the
/// time of hashing one, so paths that every request takes ask this before they look a header up.
#[doc(hidden)]
#[inline(always)]
pub fn has(headers: &HeaderMap, name: &HeaderName) -> bool {
    headers.keys().any(|own| own == name)
}

/// Removes the headers that `is_unwanted` picks. It starts over after each, so it is for a short
/// list of names.
#[inline]
pub(crate) fn remove_where(headers: &mut HeaderMap, is_unwanted: impl Fn(&HeaderName) -> bool) {
    while let Some(name) = headers.keys().find(|name| is_unwanted(name)).cloned() {
        headers.remove(name);
    }
}

/// The items of a comma-separated header. If an item's value is not UTF-8, only its name is given.
pub fn list(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &str> {
    let items = headers.get_all(name).into_iter().flat_map(|line| items(line.as_bytes()));
    let texts = items.filter_map(|item| {
        let name = || item.split(|byte| *byte == b'=').next().filter(|name| !name.contains(&b'"'));
        str::from_utf8(item).ok().or_else(|| str::from_utf8(name()?).ok())
    });
    texts.map(str::trim_ascii).filter(|item| !item.is_empty())
}

/// Splits a line at the commas that are not within quotes. A quote that never closes is taken as an
/// ordinary character.
fn items(mut line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quotes_close = true;
    std::iter::from_fn(move || {
        let mut end = 0;
        while let Some(&byte) = line.get(end).filter(|byte| **byte != b',') {
            end += 1;
            if byte == b'"' && quotes_close {
                let mut escaped = false;
                let length = line[end..].iter().position(|&byte| {
                    let closes = byte == b'"' && !escaped;
                    escaped = byte == b'\\' && !escaped;
                    closes
                });
                quotes_close = length.is_some();
                end += length.map_or(0, |length| length + 1);
            }
        }
        let item = Some(&line[..end]).filter(|_| !line.is_empty());
        line = line.get(end + 1..).unwrap_or_default();
        item
    })
}

/// Removes the headers that belong to one connection (RFC 9110 §7.6.1).
pub fn strip_hop_by_hop(headers: &mut HeaderMap) {
    let is_hop_by_hop = |name: &HeaderName| match *name {
        header::CONNECTION
        | header::TE
        | header::TRAILER
        | header::TRANSFER_ENCODING
        | header::UPGRADE
        | header::PROXY_AUTHENTICATE
        | header::PROXY_AUTHORIZATION => true,
        _ => {
            matches!(name.as_str(), "keep-alive" | "proxy-connection" | "proxy-authentication-info")
        }
    };
    if has(headers, &header::CONNECTION) && !only_keeps_alive(headers) {
        let named = list(headers, header::CONNECTION).filter(|option| *option != "close");
        for name in named.filter_map(|option| option.parse().ok()).collect::<Vec<HeaderName>>() {
            headers.remove(name);
        }
    }
    remove_where(headers, is_hop_by_hop);
}

/// Whether `Connection` is just `keep-alive`, as it nearly always is, and so needs no parsing.
#[doc(hidden)]
pub fn only_keeps_alive(headers: &HeaderMap) -> bool {
    let mut lines = headers.get_all(header::CONNECTION).into_iter();
    let first = lines.next().map(|line| line.as_bytes());
    matches!(first, Some(b"keep-alive" | b"Keep-Alive")) && lines.next().is_none()
}

/// Appends a status line and headers in HTTP/1.1's form, without the blank line that ends them.
pub fn write_head(out: &mut Vec<u8>, status: StatusCode, headers: &HeaderMap) {
    if status == StatusCode::OK {
        out.extend_from_slice(b"HTTP/1.1 200 OK\r\n");
    } else {
        let reason = status.canonical_reason().unwrap_or_default();
        for piece in ["HTTP/1.1 ", status.as_str(), " ", reason, "\r\n"] {
            out.extend_from_slice(piece.as_bytes());
        }
    }
    headers.iter().for_each(|(name, value)| write_header(out, name, value.as_bytes()));
}

/// Appends one header line in HTTP/1.1's form, with the name in its usual capitals.
pub fn write_header(out: &mut Vec<u8>, name: &HeaderName, value: &[u8]) {
    write_name(out, name);
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

/// The media type as written, and its parameters.
pub fn media_type(headers: &HeaderMap) -> (&str, impl Iterator<Item = (&str, &str)>) {
    let value = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    with_parameters(value.unwrap_or_default())
}

/// Whether a reply is a stream of server-sent events, which has no end.
#[doc(hidden)]
pub fn is_event_stream(headers: &HeaderMap) -> bool {
    let may_be = |value: &HeaderValue| !value.as_bytes().starts_with(b"application/");
    headers.get(header::CONTENT_TYPE).is_some_and(may_be)
        && media_type(headers).0.eq_ignore_ascii_case("text/event-stream")
}

/// Splits a header value such as `text/xml; charset="utf-8"`.
pub(crate) fn with_parameters(value: &str) -> (&str, impl Iterator<Item = (&str, &str)>) {
    let mut pieces = value.split(';');
    let essence = pieces.next().unwrap_or_default().trim();
    let parameters = pieces.map(|piece| piece.split_once('=').unwrap_or((piece, "")));
    (essence, parameters.map(|(name, value)| (name.trim(), value.trim().trim_matches('"'))))
}

/// One parameter of such a value.
pub(crate) fn parameter<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    let found = with_parameters(value).1.find(|(own, _)| own.eq_ignore_ascii_case(name));
    found.map(|(_, value)| value)
}

/// The whole `Content-Type`, or nothing.
pub(crate) fn content_type(headers: &HeaderMap) -> &str {
    headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

//! Parsing the head of a usual HTTP/1.1 request. Anything that two parsers might read in two ways
//! is not usual, and is left to Pingora.

use std::mem::MaybeUninit;

use bytes::Bytes;
use cache_core::request::Request;
use cache_core::{rfc, url};
use http::{HeaderName, HeaderValue, Method, header};

use crate::wire::{MAX_HEADERS, content_length};

#[derive(Debug, PartialEq)]
pub enum Parsed {
    Usual { body_length: u64, keep_alive: bool },
    Unusual,
    TooManyHeaders,
}

/// Fills `request`, whose headers are empty, reusing its allocations.
#[inline(never)] // Its large frame would be paid for at every poll of the caller.
pub fn parse(head: &Bytes, request: &mut Request) -> Parsed {
    let (mut lines, mut parsed) =
        ([const { MaybeUninit::uninit() }; MAX_HEADERS], httparse::Request::new(&mut []));
    match parsed.parse_with_uninit_headers(head, &mut lines) {
        Ok(httparse::Status::Complete(length)) if length == head.len() => {
            usual(head, &parsed, request).unwrap_or(Parsed::Unusual)
        }
        Err(httparse::Error::TooManyHeaders) => Parsed::TooManyHeaders,
        _ => Parsed::Unusual,
    }
}

fn usual(
    head: &Bytes,
    parsed: &httparse::Request<'_, '_>,
    request: &mut Request,
) -> Option<Parsed> {
    let target =
        parsed.path.filter(|target| target.starts_with('/') && parsed.version == Some(1))?;
    let odd =
        |byte: u8| !byte.is_ascii_graphic() || matches!(byte, b'"' | b'#' | b'<' | b'>' | b'`');
    if target.bytes().fold(false, |found, byte| found | odd(byte)) {
        return None;
    }
    let (mut host, mut body_length, mut may_close) = (None, None, false);
    for &httparse::Header { name, value } in &*parsed.headers {
        let name = HeaderName::from_bytes(name.as_bytes()).ok()?;
        let fits = match name {
            header::HOST => host.replace(value).is_none(),
            header::CONTENT_LENGTH => body_length.replace(content_length(value)?).is_none(),
            header::TRANSFER_ENCODING => false,
            header::UPGRADE => super::is_h2c(value),
            header::CONNECTION => {
                may_close = true;
                true
            }
            _ => true,
        };
        let value = HeaderValue::from_maybe_shared(head.slice_ref(value)).ok().filter(|_| fits)?;
        request.headers.append(name, value);
    }
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:[]".contains(byte);
    let host = str::from_utf8(host.filter(|host| host.iter().all(plain))?).ok()?;
    request.method = Method::from_bytes(parsed.method?.as_bytes()).ok()?;
    let (path, query) = target.split_once('?').map_or((target, None), |(a, b)| (a, Some(b)));
    host.clone_into(&mut request.authority);
    url::normalize_path(path).as_ref().clone_into(&mut request.path);
    match query {
        Some(query) => query.clone_into(request.query.get_or_insert_default()),
        None => request.query = None,
    }
    let closes =
        || rfc::list(&request.headers, header::CONNECTION).any(|o| o.eq_ignore_ascii_case("close"));
    Some(Parsed::Usual {
        body_length: body_length.unwrap_or(0),
        keep_alive: !(may_close && closes()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubtful_framing_is_never_usual() {
        let parse = |lines: &str| {
            let head = format!("POST / HTTP/1.1\r\nHost: a\r\n{lines}\r\n\r\n");
            parse(&head.into(), &mut Request::default())
        };
        assert_eq!(parse("Content-Length: 5"), Parsed::Usual { body_length: 5, keep_alive: true });
        for lines in [
            "Content-Length: +5",
            "Content-Length: 5, 5",
            "Content-Length:",
            "Content-Length : 5",
            "Content-Length: 99999999999999999999",
            "Content-Length: 5\r\nContent-Length: 5",
            "Content-Length: 5\r\nTransfer-Encoding: chunked",
            "X: 1\r\n Transfer-Encoding: chunked",
            "Host: b",
        ] {
            assert_eq!(parse(lines), Parsed::Unusual, "{lines}");
        }
    }
}

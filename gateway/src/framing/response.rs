//! The head of a supplier's reply.

use std::mem::MaybeUninit;
use std::time::Duration;

use bytes::Bytes;
use cache_core::rfc;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};

use super::{BodyDecoder, FramingError, MAX_HEADERS, content_length, head_length};

pub const MAX_HEAD: usize = 256 << 10;

pub struct ResponseHead {
    pub status: StatusCode,
    /// These hold at most one `Content-Length`, and none beside a chunked body.
    pub headers: HeaderMap,
    pub body: BodyDecoder,
    /// Whether another request may follow on the connection.
    pub keep_alive: bool,
}

/// Parses the head of a reply to `method`, and finds how its body ends (RFC 9112 §6.3).
pub fn parse(head: &Bytes, method: &Method) -> Result<ResponseHead, FramingError> {
    let (status, mut headers, is_http10) = parse_fields(head)?;
    let mut keep_alive = super::is_persistent(&headers, is_http10);
    let has_coding = rfc::has(&headers, &header::TRANSFER_ENCODING);
    if has_coding {
        // The sender may have meant the length, so what follows cannot be trusted (§6.1).
        keep_alive &= headers.remove(header::CONTENT_LENGTH).is_none() && !is_http10;
    }
    let length = content_length(&mut headers)?;
    let body = if method == Method::HEAD || matches!(status.as_u16(), ..200 | 204 | 304) {
        // A server that announces a body may send it, and the next caller would take it as a reply.
        keep_alive &= !has_coding && length.unwrap_or(0) == 0;
        BodyDecoder::Done
    } else if has_coding {
        super::require_chunked(&headers).map(|()| BodyDecoder::ChunkSize)?
    } else {
        keep_alive &= length.is_some();
        length.map_or(BodyDecoder::UntilClose, BodyDecoder::of_length)
    };
    Ok(ResponseHead { status, headers, body, keep_alive })
}

/// The status, the headers, and whether the version is 1.0.
#[inline(never)] // Its large stack frame would be paid for at every poll of the caller.
fn parse_fields(head: &Bytes) -> Result<(StatusCode, HeaderMap, bool), httparse::Error> {
    let (mut lines, mut parsed) =
        ([const { MaybeUninit::uninit() }; MAX_HEADERS], httparse::Response::new(&mut []));
    let mut lenient = httparse::ParserConfig::default();
    lenient
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true);
    let read = lenient.parse_response_with_uninit_headers(&mut parsed, head, &mut lines)?;
    if read != httparse::Status::Complete(head.len()) {
        return Err(httparse::Error::NewLine);
    }
    let mut headers = HeaderMap::with_capacity(parsed.headers.len());
    for &httparse::Header { name, value } in &*parsed.headers {
        // RFC 9112 §5.2.
        let unfolded = |_| {
            let lines: Vec<_> =
                value.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii).collect();
            HeaderValue::try_from(lines.join(&b' ')).or(Err(httparse::Error::HeaderValue))
        };
        let name = rfc::parse_name(name).ok_or(httparse::Error::HeaderName)?;
        headers
            .append(name, HeaderValue::from_maybe_shared(head.slice_ref(value)).or_else(unfolded)?);
    }
    let status = parsed.code.and_then(|code| StatusCode::from_u16(code).ok());
    Ok((status.ok_or(httparse::Error::Status)?, headers, parsed.version == Some(0)))
}

/// The status of the first final reply whose head is in `input`.
pub fn peek_status(mut input: &[u8]) -> Option<StatusCode> {
    loop {
        let (head, rest) = input.split_at(head_length(input, 0)?);
        let status = StatusCode::from_bytes(head.trim_ascii_start().get(9..12)?).ok()?;
        if !status.is_informational() {
            return Some(status);
        }
        input = rest;
    }
}

/// How long the server says, in `Keep-Alive`, that it will wait for another request.
pub fn announced_idle_time(headers: &HeaderMap) -> Option<Duration> {
    static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
    let parameters = rfc::has(headers, &KEEP_ALIVE).then(|| rfc::list(headers, &KEEP_ALIVE))?;
    let limits = parameters.filter_map(|parameter| {
        let (name, value) = parameter.split_once('=')?;
        let number = value.trim().trim_matches('"').parse::<u32>().ok()?;
        let is = |expected| name.trim().eq_ignore_ascii_case(expected);
        (is("timeout") || is("max") && number == 0).then(|| Duration::from_secs(number.into()))
    });
    limits.min()
}

#[cfg(test)]
mod tests {
    use super::BodyDecoder::*;
    use super::*;

    #[test]
    fn framing_follows_the_rfc_or_fails() {
        for (head, expected) in [
            ("200 OK", Some((UntilClose, false))),
            ("304 OK", Some((Done, true))),
            ("304 OK\r\nContent-Length: 5", Some((Done, false))),
            ("204 OK\r\nContent-Length: 0", Some((Done, true))),
            ("204 OK\r\nTransfer-Encoding: chunked", Some((Done, false))),
            ("200 OK\r\nContent-Length: 5, 5\r\nFolded: a\r\n b", Some((Length(5), true))),
            ("200 OK\r\nContent-Length: 5\r\nTransfer-Encoding: Chunked", Some((ChunkSize, false))),
            ("200 OK\r\nContent-Length: 5\r\nContent-Length: 6", None),
            ("200 OK\r\nContent-Length: +5", None),
            ("200 OK\r\nTransfer-Encoding: gzip, chunked", None),
            ("200 OK\r\nTransfer-Encoding: br", None),
        ] {
            let parsed = parse(&format!("HTTP/1.1 {head}\r\n\r\n").into(), &Method::GET);
            assert_eq!(parsed.ok().map(|head| (head.body, head.keep_alive)), expected, "{head}");
        }
    }
}

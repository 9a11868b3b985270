//! The head of a client's request.

use std::mem::MaybeUninit;

use bytes::Bytes;
use cache_core::request::Request;
use cache_core::rfc::parse_name;
use http::{HeaderValue, Method, header};

use super::{BodyDecoder, FramingError, MAX_HEADERS, parse_length, target};

/// What a head says about the connection.
#[derive(Debug, Default, PartialEq)]
pub struct RequestFraming {
    pub body: BodyDecoder,
    pub keep_alive: bool,
    pub is_http10: bool,
    pub has_upgrade: bool,
}

/// Fills `request`, whose headers must be empty, and reuses its allocations.
#[inline(never)] // Its large stack frame would be paid for at every poll of the caller.
pub fn parse(head: &Bytes, request: &mut Request) -> Result<RequestFraming, FramingError> {
    let (mut lines, mut parsed) =
        ([const { MaybeUninit::uninit() }; MAX_HEADERS], httparse::Request::new(&mut []));
    match parsed.parse_with_uninit_headers(head, &mut lines) {
        Ok(httparse::Status::Complete(length)) if length == head.len() => {
            interpret(head, &parsed, request)
        }
        Ok(_) => Err(httparse::Error::NewLine.into()),
        Err(error) => parse(&with_escaped_target(head).ok_or(error)?, request),
    }
}

/// The head with its first line made UTF-8, which httparse insists on. `None` if it already is, or
/// if the fault is in the method.
#[cold]
fn with_escaped_target(head: &[u8]) -> Option<Bytes> {
    let (line, headers) = head.split_at(memchr::memchr(b'\n', head)?);
    let first_fault = str::from_utf8(line).err()?.valid_up_to();
    let escaped = || [target::escape_non_utf8(line).as_bytes(), headers].concat().into();
    line[..first_fault].contains(&b' ').then(escaped)
}

fn interpret(
    head: &Bytes,
    parsed: &httparse::Request<'_, '_>,
    request: &mut Request,
) -> Result<RequestFraming, FramingError> {
    use FramingError::Invalid;

    let is_http10 = parsed.version == Some(0);
    let (mut host, mut length, mut lengths) = (None, None, 0);
    let (mut has_coding, mut has_options, mut has_upgrade) = (false, false, false);
    for &httparse::Header { name, value } in &*parsed.headers {
        let name = parse_name(name).ok_or(httparse::Error::HeaderName)?;
        match name {
            header::HOST if host.is_some() => return Err(Invalid("it has two Host headers")),
            header::HOST => host = Some(target::authority(value)?),
            header::CONTENT_LENGTH => (length, lengths) = (parse_length(value), lengths + 1),
            header::TRANSFER_ENCODING => has_coding = true,
            header::CONNECTION => has_options = true,
            header::UPGRADE => has_upgrade = !is_http10,
            _ => {}
        }
        let value = HeaderValue::from_maybe_shared(head.slice_ref(value));
        request.headers.append(name, value.or(Err(httparse::Error::HeaderValue))?);
    }
    let method = Method::from_bytes(parsed.method.unwrap_or_default().as_bytes());
    request.method = method.or(Err(httparse::Error::Token))?;
    let host = host.or(is_http10.then_some("")).ok_or(Invalid("it has no Host header"))?;
    let authority = match target::apply(parsed.path.unwrap_or_default(), request)? {
        Some(authority) => target::authority(authority.as_bytes())?,
        None => host,
    };
    authority.clone_into(&mut request.authority);
    // RFC 9112 §6.1 and §6.3.
    let body = match (has_coding, lengths, length) {
        (false, 0, _) => BodyDecoder::Done,
        (false, 1, Some(length)) => BodyDecoder::of_length(length),
        (false, ..) => {
            BodyDecoder::of_length(super::content_length(&mut request.headers)?.unwrap_or(0))
        }
        (true, 1.., _) => return Err(Invalid("it has both a length and a transfer coding")),
        (true, ..) if is_http10 => return Err(Invalid("HTTP/1.0 has no transfer codings")),
        (true, ..) => super::require_chunked(&request.headers).map(|()| BodyDecoder::ChunkSize)?,
    };
    let keep_alive =
        if has_options { super::is_persistent(&request.headers, is_http10) } else { !is_http10 };
    Ok(RequestFraming { body, keep_alive, is_http10, has_upgrade })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubtful_framing_is_refused() {
        let body = |lines: &str| {
            let head = format!("POST / HTTP/1.1\r\nHost: a\r\n{lines}\r\n\r\n");
            parse(&head.into(), &mut Request::default()).ok().map(|framing| framing.body)
        };
        for lines in ["Content-Length: 5", "Content-Length: 5, 5\r\nContent-Length: 5"] {
            assert_eq!(body(lines), Some(BodyDecoder::Length(5)));
        }
        for lines in [
            "Content-Length: +5",
            "Content-Length:",
            "Content-Length : 5",
            "Content-Length: 99999999999999999999",
            "Content-Length: 5\r\nContent-Length: 6",
            "Content-Length: 5\r\nTransfer-Encoding: chunked",
            "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
            "Transfer-Encoding: identity",
            "Transfer-Encoding:",
            "X: 1\r\n Transfer-Encoding: chunked",
            "Host: b",
        ] {
            assert_eq!(body(lines), None, "{lines}");
        }
    }
}

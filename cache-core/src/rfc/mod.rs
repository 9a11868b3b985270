//! The caching rules of RFC 9110, 9111, 5861 and 9213, as functions that are given the time.

mod control;
mod date;
mod language;
mod lifetime;
mod validation;
mod vary;

use std::time::Duration;

use http::header::{self, AsHeaderName};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use minibar_config::EchoRule;

pub use self::control::Directives;
use self::language::normalize_accept_language;
pub use self::lifetime::{Exchange, Lifetime, Usability};
pub use self::validation::{Answer, answer, freshen, is_conditional, prepare_fetch};
pub use self::vary::{Variant, Vary};
use crate::clock::Timestamp;

/// The items of a comma-separated header. Of one whose value is no text, only the name is given.
pub fn list(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &str> {
    let items = headers.get_all(name).into_iter().flat_map(|line| items(line.as_bytes()));
    let texts = items.filter_map(|item| {
        let name = || item.split(|byte| *byte == b'=').next().filter(|name| !name.contains(&b'"'));
        str::from_utf8(item).ok().or_else(|| str::from_utf8(name()?).ok())
    });
    texts.map(str::trim_ascii).filter(|item| !item.is_empty())
}

/// A comma in quotes separates nothing. A quote that never closes hides nothing.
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

/// RFC 9110 §7.6.1.
pub fn strip_hop_by_hop(headers: &mut HeaderMap) {
    const HOP_BY_HOP: [&str; 10] = [
        "connection",
        "keep-alive",
        "proxy-connection",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
        "proxy-authenticate",
        "proxy-authentication-info",
        "proxy-authorization",
    ];
    let is_hop_by_hop = |name: &&HeaderName| HOP_BY_HOP.contains(&name.as_str());
    // `Connection` is among them, so this also says that it names no others.
    if !headers.keys().any(|name| is_hop_by_hop(&name)) {
        return;
    }
    let named = list(headers, header::CONNECTION)
        .filter(|option| !matches!(*option, "keep-alive" | "close"));
    let named = named.filter_map(|option| option.parse().ok());
    for name in headers.keys().filter(is_hop_by_hop).cloned().chain(named).collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// How long a reply asks its caller to wait (RFC 9110 §10.2.3).
pub fn retry_after(reply: &HeaderMap, now: Timestamp) -> Option<Duration> {
    let sent = date::date(reply, header::DATE).unwrap_or(now);
    let until = || date::date(reply, header::RETRY_AFTER).map(|until| until.since(sent));
    control::delta_seconds(reply.get(header::RETRY_AFTER)?.to_str().ok()?.trim()).or_else(until)
}

/// Appends a status line and headers in HTTP/1.1's form, without the blank line that ends them.
pub fn write_head(out: &mut Vec<u8>, status: StatusCode, headers: &HeaderMap) {
    let reason = status.canonical_reason().unwrap_or_default();
    for piece in ["HTTP/1.1 ", status.as_str(), " ", reason, "\r\n"] {
        out.extend_from_slice(piece.as_bytes());
    }
    headers.iter().for_each(|(name, value)| write_header(out, name, value.as_bytes()));
}

pub fn write_header(out: &mut Vec<u8>, name: &HeaderName, value: &[u8]) {
    let (name, start) = (name.as_str(), out.len());
    out.reserve(name.len() + value.len() + 4);
    // Some old programs know a header only by its usual capitals.
    out.extend_from_slice(match name {
        "soapaction" => b"SOAPAction",
        "etag" => b"ETag",
        _ => name.as_bytes(),
    });
    let mut starts_word = true;
    for byte in &mut out[start..] {
        if std::mem::replace(&mut starts_word, *byte == b'-') {
            byte.make_ascii_uppercase();
        }
    }
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

/// Whether the route's `drop_headers` covers `name`, which is in lower case.
fn is_dropped(cache: &minibar_config::Cache, name: &str) -> bool {
    cache.drop_headers.iter().any(|pattern| pattern.to_lowercase().matches(name))
}

/// The headers that other callers may be given (RFC 9111 §3.1).
///
/// They are copied into one block, or each would keep the whole read buffer alive.
pub fn shared_headers(cache: &minibar_config::Cache, headers: &HeaderMap) -> HeaderMap {
    let dropped = |name: &str| {
        let is_echoed = |rule: &EchoRule| matches!(rule, EchoRule::Header { name: own, .. } if own.as_str() == name);
        matches!(name, "set-cookie" | "age" | "content-length")
            || is_dropped(cache, name)
            || cache.other_echo.iter().any(is_echoed)
    };
    let kept: Vec<_> = headers.iter().filter(|(name, _)| !dropped(name.as_str())).collect();
    let values: Vec<_> = kept.iter().map(|(_, value)| value.as_bytes()).collect();
    let mut block = bytes::Bytes::from(values.concat());
    let copies = kept.iter().filter_map(|&(name, value)| {
        Some((name.clone(), HeaderValue::from_maybe_shared(block.split_to(value.len())).ok()?))
    });
    let mut shared = HeaderMap::with_capacity(kept.len());
    shared.extend(copies);
    shared
}

//! The caching rules of RFC 9110, 9111, 5861 and 9213, as functions that are given the time.

mod control;
mod date;
mod language;
mod lifetime;
mod validation;

use std::time::Duration;

use http::header::{self, AsHeaderName};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

pub use self::control::Directives;
pub(crate) use self::language::normalize_accept_language;
pub use self::lifetime::{Exchange, Lifetime, Usability};
pub use self::validation::{Answer, answer, freshen, is_conditional, prepare_fetch};
use crate::clock::Timestamp;
use crate::digest::digest;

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

/// The headers that other callers may be given (RFC 9111 §3.1).
///
/// They are copied into one block, or each would keep the whole read buffer alive.
pub fn shared_headers(cache: &minibar_config::Cache, headers: &HeaderMap) -> HeaderMap {
    let dropped = |name: &str| {
        matches!(name, "set-cookie" | "age" | "content-length")
            || cache.drop_headers.iter().any(|pattern| pattern.to_lowercase().matches(name))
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

digest!(Variant, 16);

/// The request headers that a reply depends on. Left out are `Accept-Encoding`, which the cache
/// handles, and the forwarded host and scheme, which must tell the origin only what the key holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vary(pub String);

impl Vary {
    pub fn of(reply: &HeaderMap) -> Self {
        let names = list(reply, header::VARY).map(str::to_ascii_lowercase);
        let names: std::collections::BTreeSet<_> = names
            .filter(|name| {
                !matches!(&**name, "accept-encoding" | "x-forwarded-host" | "x-forwarded-proto")
            })
            .collect();
        Self(Vec::from_iter(names).join(","))
    }

    pub fn variant(&self, request: &HeaderMap) -> Variant {
        if self.0.is_empty() {
            return Variant::default();
        }
        let mut values = self.0.clone().into_bytes();
        for name in self.0.split(',') {
            values.extend([b'\n', request.contains_key(name).into()]);
            let lines: Vec<_> = request.get_all(name).iter().map(|line| line.as_bytes()).collect();
            let mut value = lines.join(&b", "[..]);
            if name == "accept-language" {
                value = normalize_accept_language(&value);
            } else if name == "accept-charset" {
                value.retain(|byte| !byte.is_ascii_whitespace());
                value.make_ascii_lowercase();
            }
            values.extend(value);
        }
        Variant::of(&values)
    }
}

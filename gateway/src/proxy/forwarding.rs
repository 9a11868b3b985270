//! The client's request, read for the cache and relabelled for the origin.

use bytes::Bytes;
use cache_core::request::{RequestRef, Target};
use cache_core::rfc;
use http::{HeaderMap, HeaderValue, header};
use pingora_proxy::Session;

pub fn view<'a>(session: &'a Session, path: &'a str, body: &'a Bytes) -> RequestRef<'a> {
    let head = session.req_header();
    let host = || head.headers.get(header::HOST)?.to_str().ok();
    let target = Target {
        https: session.digest().is_some_and(|digest| digest.ssl_digest.is_some()),
        authority: head
            .uri
            .authority()
            .map(|authority| authority.as_str())
            .or_else(host)
            .unwrap_or_default(),
        path,
        query: head.uri.query(),
    };
    RequestRef { method: &head.method, target, headers: &head.headers, body, client: None }
}

/// End-to-end headers, and the gateway's own word on where the request came from.
pub fn headers(session: &Session, target: Target<'_>, host: Option<&str>) -> HeaderMap {
    let mut headers = session.req_header().headers.clone();
    rfc::strip_hop_by_hop(&mut headers);
    let claims = headers
        .keys()
        .filter(|name| name.as_str().starts_with("x-forwarded-") || *name == header::FORWARDED);
    for name in claims.cloned().chain([header::EXPECT]).collect::<Vec<_>>() {
        headers.remove(name);
    }
    let client = session
        .client_addr()
        .and_then(|address| address.as_inet())
        .map(|address| address.ip().to_string());
    let scheme = Some(if target.https { "https" } else { "http" });
    for (name, value) in [
        ("x-forwarded-for", client.as_deref()),
        ("x-forwarded-host", host),
        ("x-forwarded-proto", scheme),
        ("via", Some(super::VIA)),
    ] {
        if let Some(value) = value.and_then(|value| HeaderValue::from_str(value).ok()) {
            headers.append(name, value);
        }
    }
    headers
}

/// Drops the headers that `Connection` names. The origin will not see them, so if the key did, a
/// caller could store a reply under another tenant or variant than the one it was made for.
pub fn drop_connection_options(session: &mut Session) {
    const FRAMING: [&str; 5] =
        ["connection", "content-length", "host", "transfer-encoding", "upgrade"];
    let head = session.req_header_mut();
    let named = rfc::list(&head.headers, header::CONNECTION)
        .filter(|name| head.headers.contains_key(*name));
    let named: Vec<_> =
        named.map(str::to_ascii_lowercase).filter(|name| !FRAMING.contains(&&**name)).collect();
    for name in named {
        head.remove_header(&name);
    }
}

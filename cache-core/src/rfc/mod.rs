//! The caching rules of RFC 9110, 9111, 5861 and 9213, as functions that are given the time.

mod control;
mod lifetime;
mod validation;

use http::header::{self, AsHeaderName};
use http::{HeaderMap, HeaderName};
use serde::{Deserialize, Serialize};

pub use self::control::Directives;
pub use self::lifetime::{Exchange, Lifetime, Usability};
pub use self::validation::{Answer, answer, freshen, is_conditional, prepare_fetch};
use crate::digest::digest;

/// The items of a comma-separated header. A comma in quotes separates nothing.
pub fn list(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &str> {
    let lines =
        headers.get_all(name).into_iter().filter_map(|line| str::from_utf8(line.as_bytes()).ok());
    let items = lines.flat_map(|line| {
        let mut quoted = false;
        line.split(move |c| {
            quoted ^= c == '"';
            c == ',' && !quoted
        })
    });
    items.map(str::trim).filter(|item| !item.is_empty())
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
    let named =
        |name: &str| list(headers, header::CONNECTION).any(|item| item.eq_ignore_ascii_case(name));
    let doomed =
        headers.keys().filter(|name| HOP_BY_HOP.contains(&name.as_str()) || named(name.as_str()));
    for name in doomed.cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// The headers that other callers may be given (RFC 9111 §3.1).
pub fn shared_headers(cache: &minibar_config::Cache, mut headers: HeaderMap) -> HeaderMap {
    let dropped = |name: &&HeaderName| {
        matches!(name.as_str(), "set-cookie" | "age" | "content-length")
            || cache
                .drop_headers
                .iter()
                .any(|pattern| pattern.to_lowercase().matches(name.as_str()))
    };
    for name in headers.keys().filter(dropped).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
    headers
}

digest!(Variant, 16);

/// The request headers that a reply depends on, less `Accept-Encoding`, which the gateway handles.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vary(pub String);

impl Vary {
    pub fn of(reply: &HeaderMap) -> Self {
        let names = list(reply, header::VARY).map(str::to_ascii_lowercase);
        let names: std::collections::BTreeSet<_> =
            names.filter(|name| name != "accept-encoding").collect();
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
            if matches!(name, "accept-language" | "accept-charset") {
                value.retain(|byte| !byte.is_ascii_whitespace());
                value.make_ascii_lowercase();
            }
            values.extend(value);
        }
        Variant::of(&values)
    }
}

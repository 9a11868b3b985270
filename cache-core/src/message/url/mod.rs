//! URLs: one spelling for each path, and URLs as purges see them.

mod locator;
mod path;
mod query;

pub use locator::{Locator, UrlPattern, UrlPurge};
pub(crate) use path::escape_text;
pub use path::{lax_reading, normalize_escapes, normalize_path};
pub use query::{Parameter, QueryFilter, parameters, query_values};

/// A host as keys and purges spell it. An address or `localhost` names a node rather than a site,
/// and every node of a fleet has another, so they all count as no host.
pub fn site(host: &str) -> &str {
    let host = host.strip_suffix('.').unwrap_or(host);
    let is_address = host.starts_with('[') || host.bytes().all(|b| b.is_ascii_digit() || b == b'.');
    if is_address || host.eq_ignore_ascii_case("localhost") { "" } else { host }
}

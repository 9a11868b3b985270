//! Conditional and range requests, towards the origin and from clients (RFC 9111 §4.3).

use std::ops::Range;

use http::header::{self, HeaderName};
use http::{HeaderMap, Method, StatusCode};

use super::date::date;
use super::list;
use crate::message::headers::remove_where;

fn is_condition(name: &HeaderName) -> bool {
    matches!(
        *name,
        header::IF_NONE_MATCH | header::IF_MODIFIED_SINCE | header::IF_RANGE | header::RANGE
    )
}

/// Whether a request has a range, or a condition that a cache evaluates.
pub fn is_conditional(request: &HeaderMap) -> bool {
    request.keys().any(is_condition)
}

/// Swaps one client's conditions for the cache's own, so that the reply suits every waiter.
pub fn prepare_fetch(request: &mut HeaderMap, stored: Option<&HeaderMap>) {
    remove_where(request, is_condition);
    for (validator, condition) in
        [(header::ETAG, header::IF_NONE_MATCH), (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE)]
    {
        if let Some(value) = stored.and_then(|stored| stored.get(validator)) {
            request.insert(condition, value.clone());
        }
    }
}

/// The stored headers as a 304 updates them. Those that describe the stored bytes stay (§3.2).
///
/// `None` if it names another entity (§4.3.4), and the reply must then be fetched whole.
pub fn freshen(stored: &HeaderMap, mut not_modified: HeaderMap) -> Option<HeaderMap> {
    // Servers differ in whether a 304 repeats the tag's `W/` and its quotes.
    let opaque = |headers| {
        let tag = list(headers, header::ETAG).next()?;
        Some(tag.trim_start_matches("W/").trim_matches('"'))
    };
    if opaque(&not_modified).is_some_and(|new| opaque(stored) != Some(new)) {
        return None;
    }
    for name in ["content-length", "content-encoding", "content-range", "content-md5", "etag"] {
        not_modified.remove(name);
    }
    let mut headers = stored.clone();
    // These tell the age of one message. If the 304 has neither, it is as new as its arrival.
    headers.remove(header::DATE);
    headers.remove(header::AGE);
    headers.extend(not_modified);
    Some(headers)
}

/// What a client gets of a stored reply, given its conditions and range.
#[derive(Debug, PartialEq, Eq)]
pub enum Answer {
    /// The reply as it is.
    Whole,
    /// A 304.
    NotModified,
    /// A 206 with these bytes of the body.
    Part(Range<usize>),
    /// A 416.
    Unsatisfiable,
}

/// Evaluates a request's conditions and range against a reply whose body has `len` bytes.
pub fn answer(
    method: &Method,
    request: &HeaderMap,
    status: StatusCode,
    reply: &HeaderMap,
    len: usize,
) -> Answer {
    if status != StatusCode::OK || !matches!(*method, Method::GET | Method::HEAD) {
        return Answer::Whole;
    }
    let (tag, modified) = (list(reply, header::ETAG).next(), date(reply, header::LAST_MODIFIED));
    let unchanged = if request.contains_key(header::IF_NONE_MATCH) {
        let opaque = tag.map(|tag| tag.trim_start_matches("W/"));
        list(request, header::IF_NONE_MATCH)
            .any(|had| had == "*" || Some(had.trim_start_matches("W/")) == opaque)
    } else {
        let changed = modified.or_else(|| date(reply, header::DATE));
        changed.is_some() && changed <= date(request, header::IF_MODIFIED_SINCE)
    };
    if unchanged {
        return Answer::NotModified;
    }
    let same = request.get(header::IF_RANGE).is_none_or(|had| {
        tag.is_some_and(|tag| had == tag && tag.starts_with('"'))
            || (modified.is_some() && modified == date(request, header::IF_RANGE))
    });
    // Only an origin evaluates `If-Match` and `If-Unmodified-Since` (§4.3.2). But if they fail, the
    // client is resuming another version, and must not get a part of this one.
    let resumes_other = request.contains_key(header::IF_MATCH)
        && !list(request, header::IF_MATCH).any(|had| had == "*" || Some(had) == tag)
        || date(request, header::IF_UNMODIFIED_SINCE).is_some_and(|since| modified > Some(since));
    let range =
        request.get(header::RANGE).filter(|_| same && !resumes_other && method == Method::GET);
    range.and_then(|range| one_range(range.to_str().ok()?, len)).unwrap_or(Answer::Whole)
}

/// Several ranges, or a malformed one, are answered with the whole (RFC 9110 §14.2).
fn one_range(range: &str, len: usize) -> Option<Answer> {
    let part = match range.strip_prefix("bytes=")?.trim().split_once('-')? {
        ("", suffix) => len.saturating_sub(suffix.parse().ok()?)..len,
        (first, "") => first.parse().ok()?..len,
        (first, last) => {
            let (first, last) = (first.parse().ok()?, last.parse::<usize>().ok()?);
            (first <= last).then(|| first..len.min(last.saturating_add(1)))?
        }
    };
    Some(if part.is_empty() { Answer::Unsatisfiable } else { Answer::Part(part) })
}

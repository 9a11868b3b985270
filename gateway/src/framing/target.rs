//! A request's target and host (RFC 9112 §3.2).

use std::borrow::Cow;
use std::fmt::Write;

use cache_core::request::Request;
use cache_core::url;

use super::FramingError;

/// The bytes that a host and its port may have.
static HOST_BYTES: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0_u8);
    while byte.is_ascii() {
        table[byte as usize] = byte.is_ascii_alphanumeric()
            || matches!(byte, b'.' | b'-' | b':' | b'_' | b'~' | b'[' | b']' | b'%');
        byte += 1;
    }
    table
};

/// Sets the request's path and query. Returns the authority if the target is an absolute URL.
#[inline]
pub fn apply<'a>(target: &'a str, request: &mut Request) -> Result<Option<&'a str>, FramingError> {
    let (authority, rest) = match target.starts_with('/') {
        true => (None, target),
        false => split_absolute(target).map(|(authority, rest)| (Some(authority), rest))?,
    };
    let is_odd =
        rest.bytes().fold(false, |odd, byte| odd | matches!(byte, b'#' | b'<' | b'>' | b'`'));
    let rest = if is_odd { rest.split('#').next().unwrap_or_default() } else { rest };
    let mark = rest.bytes().position(|byte| byte == b'?');
    let (path, query) = mark.map_or((rest, None), |mark| (&rest[..mark], Some(&rest[mark + 1..])));
    let path = if is_odd { escape(path, b"<>`") } else { path.into() };
    url::normalize_path(&path).as_ref().clone_into(&mut request.path);
    match query {
        Some(query) => query.clone_into(request.query.get_or_insert_default()),
        None => request.query = None,
    }
    Ok(authority)
}

fn split_absolute(target: &str) -> Result<(&str, &str), FramingError> {
    let is_http =
        |scheme: &str| scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https");
    let after_scheme = target.split_once("://").filter(|(scheme, _)| is_http(scheme));
    let parts = after_scheme
        .map(|(_, rest)| rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len())));
    parts
        .filter(|(authority, _)| !authority.is_empty())
        .ok_or(FramingError::Invalid("its target is neither a path nor an http URL"))
}

/// A host with an optional port. A user name is not allowed (RFC 9110 §4.2.4).
#[inline]
pub fn authority(bytes: &[u8]) -> Result<&str, FramingError> {
    let is_allowed = bytes.iter().all(|byte| HOST_BYTES[usize::from(*byte)]);
    let text = str::from_utf8(bytes).ok().filter(|_| is_allowed);
    text.ok_or(FramingError::Invalid("its host is malformed"))
}

/// Escapes the characters that clients leave bare in a query, and that `http::Uri` refuses.
pub fn escape_query(query: &str) -> Cow<'_, str> {
    escape(query, b"\"<>")
}

fn escape<'a>(text: &'a str, characters: &[u8]) -> Cow<'a, str> {
    characters.iter().fold(text.into(), |text, &byte| match text.contains(char::from(byte)) {
        true => text.replace(char::from(byte), &format!("%{byte:02X}")).into(),
        false => text,
    })
}

/// Escapes the bytes that are not UTF-8, such as Latin-1 letters.
pub fn escape_non_utf8(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        chunk.invalid().iter().for_each(|byte| _ = write!(text, "%{byte:02X}"));
    }
    text
}

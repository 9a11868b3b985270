//! Which requests a stored reply may answer (RFC 9111 §4.1).

use std::cell::RefCell;
use std::collections::BTreeSet;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use serde::{Deserialize, Serialize};

use super::{list, normalize_accept_language};
use crate::message::document::Format;
use crate::message::headers::{content_type, has, with_parameters};
use crate::runtime::digest::digest;

digest!(
    /// A digest of a request's values for the headers of a [`Vary`].
    Variant,
    16
);

impl Variant {
    pub(crate) fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }
}

/// The request headers that a reply depends on: in lower case, sorted, and joined by commas.
///
/// Left out are `Accept-Encoding`, which the cache handles, and the forwarded host and scheme,
/// which must tell the origin only what the key holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vary(pub String);

/// What stands for `Accept` in a digest.
#[derive(Clone, Copy)]
enum Accept<'a> {
    AsSent,
    Absent,
    Value(&'a str),
}

/// Most requests have the same values as the one before, and comparing costs less than hashing.
#[derive(Default)]
struct LastDigest {
    values: Vec<u8>,
    hashed: Vec<u8>,
    digest: Variant,
}

/// What a route with a lifetime of its own takes every reply to vary on, as text and parsed.
const USUAL: &str = "accept,accept-language,origin";
pub(crate) static USUAL_NAMES: [HeaderName; 3] =
    [header::ACCEPT, header::ACCEPT_LANGUAGE, header::ORIGIN];

/// Marks the digest of a reply's own media type. No header has a control character in it, so this
/// is never what some request sent.
const OWN_TYPE: &str = "\0";

/// What a header's share of a digest starts with.
const ABSENT: &[u8; 2] = b"\n\0";
const PRESENT: &[u8; 2] = b"\n\x01";

impl Vary {
    /// What a reply's `Vary` names.
    pub fn of(reply: &HeaderMap) -> Self {
        let is_handled = |name: &str| {
            matches!(name, "accept-encoding" | "x-forwarded-host" | "x-forwarded-proto")
        };
        let names = list(reply, header::VARY).map(str::to_ascii_lowercase);
        let names: BTreeSet<_> = names.filter(|name| !is_handled(name)).collect();
        Self(Vec::from_iter(names).join(","))
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        // A pattern of one character is searched for with memchr, which is slow on short texts.
        self.0.split([',']).filter(|name| !name.is_empty())
    }

    pub(crate) fn union(&self, other: &Self) -> Self {
        if self.0.is_empty() || self == other {
            return other.clone();
        }
        let names: BTreeSet<_> = self.names().chain(other.names()).collect();
        Self(Vec::from_iter(names).join(","))
    }

    /// Whether it names all that `other` does.
    pub(crate) fn includes(&self, other: &Self) -> bool {
        other.names().all(|name| self.names().any(|own| own == name))
    }

    /// Equal for the requests that have the same values for these headers.
    pub fn variant(&self, request: &HeaderMap) -> Variant {
        self.digest(request, Accept::AsSent)
    }

    /// [`Self::variant`] on a route whose replies are in `format`. Asking for that format plainly
    /// equals asking for nothing in particular.
    pub(crate) fn variant_in_format(&self, request: &HeaderMap, format: Format) -> Variant {
        let plain: &[_] = if format == Format::Json {
            &["application/json"]
        } else {
            &["application/xml", "text/xml"]
        };
        let names_no_version = || {
            list(request, header::ACCEPT)
                .all(|range| plain_type(range).is_some_and(|it| !it.contains(['+', '.'])))
        };
        let is_plain = || {
            preferred_type(request).is_some_and(|it| plain.contains(&&*it)) && names_no_version()
        };
        self.if_any_type(request).unwrap_or_else(|| {
            self.digest(request, if is_plain() { Accept::Absent } else { Accept::AsSent })
        })
    }

    /// The other names of a reply that was fetched for `request`, under which [`Self::alias_for`]
    /// finds it. They are about `Accept` alone: having none equals `*/*`, and a reply serves a
    /// caller who asks for its very type.
    pub(crate) fn aliases_of(
        &self,
        request: &HeaderMap,
        status: StatusCode,
        reply: &HeaderMap,
    ) -> Vec<Variant> {
        if !self.names().any(|name| name == "accept") {
            return Vec::new();
        }
        let own_type = plain_type(content_type(reply)).filter(|_| status.is_success());
        // `Accept` may also choose a version of an API, of which the reply's type says nothing.
        let chooses_only_format = |own_type: &String| {
            list(request, header::ACCEPT).all(|range| {
                plain_type(range)
                    .is_some_and(|range| range == *own_type || !range.contains(['+', '.']))
            })
        };
        let own_type = own_type.filter(chooses_only_format).map(|own| [OWN_TYPE, &own].concat());
        let by_type = own_type.map(|own| self.digest(request, Accept::Value(&own)));
        by_type.into_iter().chain(self.if_any_type(request)).collect()
    }

    /// The alias under which a reply serves `request`.
    pub(crate) fn alias_for(&self, request: &HeaderMap) -> Option<Variant> {
        self.names().any(|name| name == "accept").then_some(())?;
        self.if_any_type(request).or_else(|| {
            let wanted = [OWN_TYPE, &preferred_type(request)?].concat();
            Some(self.digest(request, Accept::Value(&wanted)))
        })
    }

    /// The variants whose replies are the likeliest to serve `request`, its own first.
    pub(crate) fn likely_variants(&self, request: &HeaderMap) -> Vec<Variant> {
        let preferred = preferred_type(request);
        let others = [Accept::Absent, Accept::Value("*/*")];
        let all = [Accept::AsSent]
            .into_iter()
            .chain(others)
            .chain(preferred.as_deref().map(Accept::Value));
        all.map(|accept| self.digest(request, accept)).collect()
    }

    /// Equal for the requests that should wait for one call. One that states no preference has the
    /// same as when nothing is known to vary.
    pub(crate) fn flight(&self, request: &HeaderMap) -> Variant {
        let any_type = self.if_any_type(request);
        let is_unstated =
            |name| if name == "accept" { any_type.is_some() } else { !request.contains_key(name) };
        match self.names().all(is_unstated) {
            true => Variant::default(),
            false => any_type.unwrap_or_else(|| self.variant(request)),
        }
    }

    fn if_any_type(&self, request: &HeaderMap) -> Option<Variant> {
        let takes_any = list(request, header::ACCEPT).all(|range| range == "*/*");
        takes_any.then(|| self.digest(request, Accept::Absent))
    }

    fn digest(&self, request: &HeaderMap, accept: Accept<'_>) -> Variant {
        thread_local!(static LAST: RefCell<LastDigest> = RefCell::default());
        if self.0.is_empty() {
            return Variant::default();
        }
        LAST.with_borrow_mut(|LastDigest { values, hashed, digest }| {
            values.clear();
            values.extend(self.0.as_bytes());
            if self.0 == USUAL && matches!(accept, Accept::AsSent) {
                for name in &USUAL_NAMES {
                    match has(request, name) {
                        true => append_value(values, name.as_str(), request.get_all(name)),
                        false => values.extend(ABSENT),
                    }
                }
            } else {
                for name in self.0.split([',']) {
                    match if name == "accept" { accept } else { Accept::AsSent } {
                        Accept::AsSent => append_value(values, name, request.get_all(name)),
                        Accept::Absent => values.extend(ABSENT),
                        Accept::Value(value) => {
                            values.extend(PRESENT.iter().chain(value.as_bytes()))
                        }
                    }
                }
            }
            if values != hashed {
                *digest = Variant::of(values);
                std::mem::swap(values, hashed);
            }
            *digest
        })
    }
}

/// Whether the header is there, and its lines joined.
fn append_value(values: &mut Vec<u8>, name: &str, lines: header::GetAll<'_, HeaderValue>) {
    let mut lines = lines.into_iter().map(|line| line.as_bytes());
    let Some(first) = lines.next() else { return values.extend(ABSENT) };
    values.extend(PRESENT);
    let start = values.len();
    values.extend(first);
    lines.for_each(|line| values.extend(b", ".iter().chain(line)));
    let normal = match name {
        "accept-language" => normalize_accept_language(&values[start..]),
        "accept-charset" => {
            let bytes = values[start..].iter().filter(|byte| !byte.is_ascii_whitespace());
            bytes.map(u8::to_ascii_lowercase).collect()
        }
        _ => return,
    };
    values.splice(start.., normal);
}

/// A media type or range in lower case, unless it has a parameter that may change the content.
fn plain_type(value: &str) -> Option<String> {
    let (essence, mut parameters) = with_parameters(value);
    let is_harmless =
        |name: &str| name.eq_ignore_ascii_case("charset") || name.eq_ignore_ascii_case("q");
    let is_plain = essence.contains('/') && parameters.all(|(name, _)| is_harmless(name));
    is_plain.then(|| essence.to_ascii_lowercase())
}

/// The first of the types with the greatest weight, which is what a server would choose.
fn preferred_type(request: &HeaderMap) -> Option<String> {
    let weight = |range: &str| {
        crate::message::headers::parameter(range, "q")
            .map_or(1.0, |q| q.parse::<f32>().unwrap_or(0.0))
    };
    let ranges = list(request, header::ACCEPT).filter(|range| weight(range) > 0.0);
    let best = ranges.reduce(|best, next| if weight(next) > weight(best) { next } else { best })?;
    let charset = crate::message::headers::parameter(best, "charset");
    plain_type(best).filter(|_| charset.is_none_or(|charset| charset.eq_ignore_ascii_case("utf-8")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(name: &'static str, value: &str) -> HeaderMap {
        let given = Some(value).filter(|value| !value.is_empty());
        given.map(|value| (name.parse().unwrap(), value.parse().unwrap())).into_iter().collect()
    }

    #[test]
    fn a_reply_serves_callers_who_ask_alike_or_for_its_very_type() {
        const JSON: &str = "application/json";
        let vary = Vary("accept,origin".into());
        for (fetched_with, reply_type, asked, serves) in [
            ("", JSON, "*/*", true),
            ("*/*", JSON, "", true),
            ("", "application/json; charset=utf-8", "Application/JSON", true),
            ("application/xml", JSON, "application/json, text/plain, */*", true),
            ("", JSON, "text/xml;q=0.5, application/json", true),
            ("", JSON, "text/xml, application/json", false),
            ("", JSON, "application/json;q=0", false),
            (JSON, JSON, "", false),
            (JSON, "text/xml", "application/json, text/plain", false),
            ("application/vnd.supplier.v2+json", JSON, JSON, false),
            ("application/json; version=2", JSON, JSON, false),
            ("", "application/json; version=2", JSON, false),
        ] {
            let (fetched, asked) = (with("accept", fetched_with), with("accept", asked));
            let aliases =
                vary.aliases_of(&fetched, StatusCode::OK, &with("content-type", reply_type));
            let is_alias = vary.alias_for(&asked).is_some_and(|alias| aliases.contains(&alias));
            assert_eq!(is_alias, serves, "{fetched_with} gave {reply_type}, for {asked:?}");
        }
    }

    #[test]
    fn a_variant_has_the_digest_that_stored_entries_have() {
        let request = with("accept-language", "EN, de");
        let spelled = b"accept,accept-language\n\0\n\x01en,de";
        assert_eq!(Vary("accept,accept-language".into()).variant(&request), Variant::of(spelled));
        let spelled = b"accept,accept-language,origin\n\0\n\x01en,de\n\0";
        assert_eq!(Vary(USUAL.into()).variant(&request), Variant::of(spelled));
    }
}

//! Which coding a client gets (RFC 9110 §12.5.3), and the headers that say so.

use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::Coding;
use crate::message::headers::{has, list, remove_where};

/// The codings that a client takes, indexed by [`Coding`].
#[derive(Clone, Copy, Debug)]
pub struct Accepted([bool; 3]);

/// Each name in `Accept-Encoding`, and whether its weight is above zero.
fn preferences(request: &HeaderMap) -> impl Iterator<Item = (&str, bool)> {
    list(request, header::ACCEPT_ENCODING).map(|item| {
        let (name, weight) = item.split_once(';').unwrap_or((item, ""));
        let weight = weight.split_once('=').and_then(|(_, q)| q.trim().parse::<f32>().ok());
        (name.trim(), weight.is_none_or(|weight| weight > 0.0))
    })
}

/// Whether a client takes the coding of this name.
pub(super) fn accepts(request: &HeaderMap, coding: &str) -> bool {
    let said =
        |wanted| preferences(request).filter(|(name, _)| name.eq_ignore_ascii_case(wanted)).last();
    said(coding).or_else(|| said("*")).is_some_and(|(_, is_wanted)| is_wanted)
}

impl Accepted {
    /// Reads `Accept-Encoding`. Without that header, only identity is accepted.
    pub fn of(request: &HeaderMap) -> Self {
        let mut lines = request.get_all(header::ACCEPT_ENCODING).into_iter();
        // What HTTP libraries send by default needs no parsing.
        match (lines.next().map(HeaderValue::as_bytes), lines.next()) {
            (None | Some(b"identity"), None) => Self([true, false, false]),
            (Some(b"gzip" | b"gzip, deflate" | b"gzip, deflate, br"), None) => {
                Self([true, true, false])
            }
            _ => Self::parse(request),
        }
    }

    fn parse(request: &HeaderMap) -> Self {
        let (mut named, mut others) = ([None; 3], None);
        for (name, is_wanted) in preferences(request) {
            match Coding::named(name) {
                Some(coding) => named[coding as usize] = Some(is_wanted),
                None if name == "*" => others = Some(is_wanted),
                None => {}
            }
        }
        Self(std::array::from_fn(|coding| {
            named[coding].or(others).unwrap_or(coding == Coding::Identity as usize)
        }))
    }

    /// Whether the client takes `coding`.
    pub fn contains(self, coding: Coding) -> bool {
        self.0[coding as usize]
    }

    /// The coding for a body that is made for this client alone.
    pub(crate) fn for_new_body(self, is_worth_compressing: bool) -> Coding {
        let preferred = if is_worth_compressing { Coding::Zstd } else { Coding::Identity };
        self.choose(preferred, is_worth_compressing)
    }

    /// The coding to serve, which is `preferred` if the client takes it. Otherwise it is another
    /// compression if `may_compress` is set or the client refuses identity, and else identity.
    pub fn choose(self, preferred: Coding, may_compress: bool) -> Coding {
        let compress = may_compress || !self.contains(Coding::Identity);
        let others = [Coding::Zstd, Coding::Gzip].into_iter().filter(|_| compress);
        std::iter::once(preferred)
            .chain(others)
            .find(|coding| self.contains(*coding))
            .unwrap_or(Coding::Identity)
    }
}

/// Whether a header holds only for the body in one coding.
pub fn describes_bytes(name: &HeaderName) -> bool {
    const NAMES: [&str; 6] = [
        "content-encoding",
        "content-length",
        "content-md5",
        "content-digest",
        "repr-digest",
        "digest",
    ];
    NAMES.contains(&name.as_str())
}

/// Makes the headers of a reply that came as `origin` fit a body that goes out as `served`.
pub fn relabel(headers: &mut HeaderMap, origin: Coding, served: Coding, negotiated: bool) {
    if has(headers, &header::CONTENT_ENCODING) {
        headers.remove(header::CONTENT_ENCODING);
    }
    if served != Coding::Identity {
        headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static(served.into()));
    }
    let varies = negotiated || served != origin;
    if varies && !has(headers, &header::VARY) {
        headers.insert(header::VARY, HeaderValue::from_static("Accept-Encoding"));
    } else if varies
        && !list(headers, header::VARY).any(|name| name.eq_ignore_ascii_case("accept-encoding"))
    {
        let names: Vec<_> = list(headers, header::VARY).chain(["Accept-Encoding"]).collect();
        if let Ok(names) = HeaderValue::try_from(names.join(", ")) {
            headers.insert(header::VARY, names);
        }
    }
    if served != origin {
        label_as_changed(headers);
    }
}

/// Removes what holds only for the very bytes that the origin sent.
pub(crate) fn label_as_changed(headers: &mut HeaderMap) {
    remove_where(headers, |name| describes_bytes(name) && name != header::CONTENT_ENCODING);
    // A strong validator promises the very same bytes (RFC 9110 §8.8.1).
    if let Some(strong) = headers.get(header::ETAG).filter(|tag| !tag.as_bytes().starts_with(b"W/"))
        && let Ok(weak) = HeaderValue::try_from([b"W/", strong.as_bytes()].concat())
    {
        headers.insert(header::ETAG, weak);
    }
}

#[cfg(test)]
mod tests {
    use super::Coding::{Gzip, Identity, Zstd};
    use super::*;

    #[test]
    fn a_client_gets_the_stored_coding_or_the_best_that_it_takes() {
        for (accept_encoding, stored, may_compress, expected) in [
            ("", Zstd, true, Identity),
            ("gzip, zstd", Zstd, true, Zstd),
            ("gzip, zstd", Gzip, true, Gzip),
            ("gzip, zstd", Identity, true, Identity),
            ("identity", Gzip, true, Identity),
            ("gzip, deflate", Zstd, true, Gzip),
            ("gzip, deflate, br", Identity, false, Identity),
            ("GZIP;q=0.1, br", Zstd, true, Gzip),
            ("x-gzip", Zstd, true, Gzip),
            ("zstd", Gzip, false, Identity),
            ("zstd; q=0.0, gzip", Zstd, true, Gzip),
            ("*", Zstd, true, Zstd),
            ("*, zstd;q=0", Zstd, true, Gzip),
            ("gzip, identity;q=0", Identity, false, Gzip),
            ("*;q=0", Zstd, true, Identity),
        ] {
            let value = HeaderValue::from_static(accept_encoding);
            let accepted = Accepted::of(&HeaderMap::from_iter([(header::ACCEPT_ENCODING, value)]));
            assert_eq!(accepted.choose(stored, may_compress), expected, "{accept_encoding}");
        }
    }

    #[test]
    fn a_body_in_another_coding_loses_its_digest_and_its_strong_validator() {
        let headers = |fields: &[(&'static str, &'static str)]| -> HeaderMap {
            let fields = fields.iter().map(|(name, value)| (name.parse::<HeaderName>(), value));
            fields.map(|(name, value)| (name.unwrap(), HeaderValue::from_static(value))).collect()
        };
        let (strong, weak, digest) = (("etag", "\"a\""), ("etag", "W/\"a\""), ("digest", "x"));
        let (gzip, zstd) = (("content-encoding", "gzip"), ("content-encoding", "zstd"));
        let vary = ("vary", "Origin, Accept-Encoding");
        for (served, expected) in [
            (Gzip, &[vary, gzip, strong, digest][..]),
            (Zstd, &[vary, zstd, weak]),
            (Identity, &[vary, weak]),
        ] {
            let mut reply = headers(&[("vary", "Origin"), gzip, strong, digest]);
            relabel(&mut reply, Gzip, served, true);
            assert_eq!(reply, headers(expected), "{served:?}");
        }
    }
}

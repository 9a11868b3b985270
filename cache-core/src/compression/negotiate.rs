//! Which coding a client gets (RFC 9110 §12.5.3), and the headers that say so.

use http::{HeaderMap, HeaderValue, header};

use super::Coding;
use crate::rfc::list;

/// The codings that a client takes, indexed by [`Coding`].
#[derive(Clone, Copy, Debug)]
pub struct Accepted([bool; 3]);

impl Accepted {
    pub fn of(request: &HeaderMap) -> Self {
        let (mut named, mut others) = ([None; 3], None);
        for item in list(request, header::ACCEPT_ENCODING) {
            let (name, weight) = item.split_once(';').unwrap_or((item, ""));
            let weight = weight.split_once('=').and_then(|(_, q)| q.trim().parse::<f32>().ok());
            let wanted = Some(weight.is_none_or(|weight| weight > 0.0));
            match Coding::named(name.trim()) {
                Some(coding) => named[coding as usize] = wanted,
                None if name.trim() == "*" => others = wanted,
                None => {}
            }
        }
        Self(std::array::from_fn(|coding| {
            named[coding].or(others).unwrap_or(coding == Coding::Identity as usize)
        }))
    }

    pub fn contains(self, coding: Coding) -> bool {
        self.0[coding as usize]
    }

    /// `preferred` if the client takes it. Otherwise the body is decoded, and encoded anew if it
    /// `may_compress` or the client takes nothing else.
    pub fn choose(self, preferred: Coding, may_compress: bool) -> Coding {
        let compress = may_compress || !self.contains(Coding::Identity);
        let others = [Coding::Zstd, Coding::Gzip].into_iter().filter(|_| compress);
        std::iter::once(preferred)
            .chain(others)
            .find(|coding| self.contains(*coding))
            .unwrap_or(Coding::Identity)
    }
}

/// Makes the headers of a reply that came as `origin` fit a body that goes out as `served`.
pub fn relabel(headers: &mut HeaderMap, origin: Coding, served: Coding, negotiated: bool) {
    headers.remove(header::CONTENT_ENCODING);
    if served != Coding::Identity {
        headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static(served.into()));
    }
    let varies = negotiated || served != origin;
    if varies && !headers.contains_key(header::VARY) {
        headers.insert(header::VARY, HeaderValue::from_static("Accept-Encoding"));
    } else if varies
        && !list(headers, header::VARY).any(|name| name.eq_ignore_ascii_case("accept-encoding"))
    {
        let names: Vec<_> = list(headers, header::VARY).chain(["Accept-Encoding"]).collect();
        if let Ok(names) = HeaderValue::try_from(names.join(", ")) {
            headers.insert(header::VARY, names);
        }
    }
    if served == origin {
        return;
    }
    const OF_THE_BYTES: [&str; 5] =
        ["content-length", "content-md5", "content-digest", "repr-digest", "digest"];
    while let Some(name) =
        headers.keys().find(|name| OF_THE_BYTES.contains(&name.as_str())).cloned()
    {
        headers.remove(name);
    }
    // A strong validator promises the very same bytes (RFC 9110 §8.8.1).
    if let Some(strong) = headers.get(header::ETAG).filter(|tag| !tag.as_bytes().starts_with(b"W/"))
        && let Ok(weak) = HeaderValue::try_from([b"W/", strong.as_bytes()].concat())
    {
        headers.insert(header::ETAG, weak);
    }
}

//! A stored reply, and version 1 of its form in Redis.
//!
//! That form is `MB`, a version byte, a CRC-32 of the rest, the status, headers and [`Meta`] in
//! postcard, then the body. What does not decode is a miss.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use crate::message::compression::Coding;
use crate::message::url::Locator;
use crate::policy::inspect::EchoSites;
use crate::policy::rfc::{Lifetime, Variant, Vary};
use crate::store::purge::{Position, Subject, Subjects};

const MAGIC: &[u8] = b"MB\x01";

/// Keeps a head clear of the size at which `HeaderMap` panics.
pub(super) const MAX_HEADERS: usize = 1024;

/// A stored reply.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    /// The reply's status.
    pub status: StatusCode,
    /// The headers as the origin sent them, so `Content-Encoding` is the origin's.
    pub headers: HeaderMap,
    /// What the cache knows about the reply.
    pub meta: Meta,
    /// The body, in the coding that [`Meta::coding`] names.
    pub body: Bytes,
}

/// What the cache keeps with a reply, in order to serve and to purge it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Meta {
    /// The coding of the stored body.
    pub coding: Coding,
    /// The size of the body without any coding.
    pub plain_len: usize,
    /// How long it may be used, before any soft purge.
    pub lifetime: Lifetime,
    /// The request headers that it depends on.
    pub vary: Vary,
    /// A digest of its request's values for those headers.
    pub variant: Variant,
    /// How much of the purge log had been applied when its fetch began.
    pub position: Position,
    /// All that it can be purged by.
    pub subjects: Subjects,
    /// Its URL, which purges by pattern are matched against.
    pub locator: Locator,
    /// Set if it was pushed rather than fetched.
    pub version: Option<u64>,
    /// When its fetch began.
    pub began: crate::runtime::clock::Timestamp,
    /// How long the fetch took.
    pub cost: Duration,
    /// Where each caller's own values go in the body.
    pub echo: EchoSites,
}

type Head<'a, M> = (u16, Vec<(&'a str, &'a [u8])>, M);

impl Entry {
    /// Whether it may answer a request for its key, by the headers that it varies on.
    pub(crate) fn suits(&self, request: &HeaderMap) -> bool {
        let vary = &self.meta.vary;
        vary.variant(request) == self.meta.variant
            || vary.alias_for(request).is_some_and(|alias| self.has_alias(alias))
    }

    fn has_alias(&self, alias: Variant) -> bool {
        self.meta.subjects.contains(&Subject::variant(alias.as_bytes()))
    }

    /// Its form in Redis. `None` if it cannot be serialised.
    pub fn encode(&self) -> Option<Vec<u8>> {
        let headers = self.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
        let head: Head<'_, _> = (self.status.as_u16(), headers.collect(), &self.meta);
        let mut bytes = Vec::with_capacity(self.body.len() + 1024);
        bytes.extend(MAGIC.iter().chain(&[0; 4]));
        postcard::to_io(&head, &mut bytes).ok()?;
        bytes.extend_from_slice(&self.body);
        let (checksum, rest) = bytes[MAGIC.len()..].split_at_mut(4);
        checksum.copy_from_slice(&crc32fast::hash(rest).to_le_bytes());
        Some(bytes)
    }

    /// Reads what [`Self::encode`] wrote. `None` if it is damaged or of another version.
    pub fn decode(bytes: &Bytes) -> Option<Self> {
        let (checksum, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
        let rest = (crc32fast::hash(rest) == u32::from_le_bytes(*checksum)).then_some(rest)?;
        let ((status, headers, meta), body): (Head<'_, Meta>, _) =
            postcard::take_from_bytes(rest).ok()?;
        let headers = (headers.len() <= MAX_HEADERS).then_some(headers)?.into_iter();
        let mut map = HeaderMap::with_capacity(headers.len());
        for (name, value) in headers {
            let value = HeaderValue::from_maybe_shared(bytes.slice_ref(value)).ok()?;
            map.append(HeaderName::try_from(name).ok()?, value);
        }
        Some(Self {
            status: status.try_into().ok()?,
            headers: map,
            meta,
            body: bytes.slice_ref(body),
        })
    }
}

#[cfg(test)]
impl Entry {
    pub(super) fn example() -> Self {
        Self {
            status: StatusCode::OK,
            headers: [(http::header::ETAG, HeaderValue::from_static("\"a\""))]
                .into_iter()
                .collect(),
            meta: Meta {
                coding: Coding::Identity,
                plain_len: 4,
                lifetime: Lifetime::default(),
                vary: Vary("accept".into()),
                variant: Variant::default(),
                position: Position { epoch: 7, ..Position::default() },
                subjects: [crate::store::purge::Subject::tag("hotel:1")].into_iter().collect(),
                locator: Locator::default(),
                version: Some(3),
                began: crate::runtime::clock::Timestamp::from_micros(9),
                cost: Duration::from_millis(250),
                echo: EchoSites::default(),
            },
            body: "room".into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &str = "4d420178394237c801010465746167032261220004000000000000000000066163636570742030303030303030303030303030303030303030303030303030303030303030300700000170bd7dcfffabb6760000000103090080e59a7700726f6f6d";

    #[test]
    fn version_1_opens_and_any_damage_is_a_miss() {
        let entry = Entry::example();
        assert_eq!(hex::encode(entry.encode().unwrap()), VERSION_1);
        let stored = hex::decode(VERSION_1).unwrap();
        assert_eq!(Entry::decode(&stored.clone().into()), Some(entry));
        for at in 0..stored.len() {
            let mut damaged = stored.clone();
            damaged[at] ^= 1;
            assert_eq!(Entry::decode(&damaged.into()), None);
            assert_eq!(Entry::decode(&stored[..at].to_vec().into()), None);
        }
    }
}

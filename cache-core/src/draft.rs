//! From a complete reply, fetched or pushed, to an entry.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};

use crate::clock::Timestamp;
use crate::compression::{self, Coding, DecodeError};
use crate::entry::{Entry, Meta};
use crate::key::Identity;
use crate::origin::is_failure;
use crate::outcome::{Stored, Unstorable};
use crate::purge::{Snapshot, Subject};
use crate::request::Request;
use crate::resident::Resident;
use crate::rfc::{self, Exchange, Lifetime, Vary};
use crate::route::CachedRoute;

/// A complete reply, yet to be inspected and compressed.
pub(crate) struct Draft {
    pub identity: Identity,
    pub request: Request,
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub coding: Option<Coding>,
    pub bytes: Bytes,
    /// Those of the reply that a 304 has confirmed, so that a purge of them still reaches it.
    pub former_tags: Vec<String>,
    pub began: Snapshot,
    pub times: (Timestamp, Timestamp),
    /// The version of a pushed reply, and the lifetime that came with it.
    pub pushed: Option<(u64, Option<Duration>)>,
}

pub(crate) struct Made {
    pub resident: Arc<Resident>,
    /// The body without any coding.
    pub plain: Bytes,
    pub stored: Stored,
    /// It is a failure of the origin, by its status or by a rule.
    pub failure: bool,
}

impl Draft {
    pub fn make(
        self,
        route: &Arc<CachedRoute>,
    ) -> impl Future<Output = Result<Made, Unstorable>> + use<> {
        /// A guess at how far a compressed body will grow.
        const GROWTH: usize = 16;
        let growth = if self.coding == Some(Coding::Identity) { 1 } else { GROWTH };
        let (work, route) =
            (self.bytes.len() * growth + self.request.body.len(), Arc::clone(route));
        crate::offload::sized(work, move || self.finish(&route))
    }

    fn finish(self, route: &CachedRoute) -> Result<Made, Unstorable> {
        let Self {
            identity: Identity { key, tenant },
            request,
            status,
            headers,
            coding,
            bytes,
            former_tags,
            began,
            times,
            pushed,
        } = self;
        // A coding that cannot be read is kept as it came, if nothing needs to look inside.
        let opaque = Coding::of(&headers).is_none();
        if opaque && route.inspector.reads_body() {
            return Err(Unstorable::Unreadable);
        }
        let (config, coding) = (&route.cache.config, coding.unwrap_or(Coding::Identity));
        let plain =
            compression::decode(coding, &bytes, *config.l1.max_entry_size).map_err(|error| {
                match error {
                    DecodeError::TooLarge => Unstorable::TooLarge,
                    DecodeError::Corrupt => Unstorable::Unreadable,
                }
            })?;
        // A failure's body is often a proxy's HTML, and is shared all the same.
        let findings = route.inspector.inspect(status, &headers, &plain);
        let readable = findings.as_ref().map(drop).map_err(|why| *why);
        let mut findings =
            if is_failure(status) { findings.unwrap_or_default() } else { findings? };
        findings.tags.extend(route.inspector.request_tags(request.as_ref())?);
        let tags: std::collections::BTreeSet<_> =
            findings.tags.iter().chain(&former_tags).map(|tag| Subject::tag(tag)).collect();
        if tags.len() > route.settings.max_tags {
            return Err(Unstorable::TooManyTags);
        }
        let exchange = Exchange {
            request: &request.headers,
            status,
            headers: &headers,
            requested_at: times.0,
            received_at: times.1,
        };
        let lifetime = match pushed {
            Some((_, Some(ttl))) => Ok(Lifetime::fixed(&route.settings, times.1, ttl)),
            _ => exchange.lifetime(&route.settings, &key, findings.rule_ttl),
        };
        let lifetime = readable.and(lifetime);

        let locator = route.keys.locate(request.as_ref().target);
        let subjects = [
            Subject::EVERYTHING,
            Subject::key(&key),
            Subject::update(&key),
            Subject::route(&route.name),
        ]
        .into_iter()
        .chain(tags);
        let spellings = locator.spellings();
        let subjects = subjects
            .chain(tenant.iter().chain(&request.client).map(|tenant| Subject::tenant(tenant.id())))
            .chain(spellings.iter().map(|url| Subject::url(url)));
        let is_get = matches!(request.method, http::Method::GET | http::Method::HEAD);
        let resources = spellings.iter().filter(|_| is_get);
        let subjects = subjects.chain(resources.map(|url| Subject::resource(url)));
        let packed = (coding == Coding::Identity && !opaque)
            .then(|| compression::pack(&config.compression, &headers, &plain))
            .flatten();
        let vary = Vary::of(&headers);
        let meta = Meta {
            coding: if packed.is_some() { Coding::Zstd } else { coding },
            plain_len: plain.len(),
            lifetime: lifetime.unwrap_or(Lifetime::spent(times.1)),
            variant: vary.variant(&request.headers),
            vary,
            position: began.position,
            subjects: subjects.collect(),
            locator,
            version: pushed.map(|(version, _)| version),
            began: times.0,
            cost: route.cache.clock.now().since(times.0),
            echo: findings.echo,
        };
        let entry = Entry {
            status,
            headers: rfc::shared_headers(&route.settings, &headers),
            meta,
            body: packed.unwrap_or(bytes),
        };
        Ok(Made {
            resident: Resident::new(entry, began.count),
            plain,
            stored: lifetime.map_or_else(Stored::No, |_| Stored::Yes),
            failure: findings.failure || is_failure(status),
        })
    }
}

//! Cache keys: a hash of everything that a reply may depend on, and of nothing else.
//!
//! Spellings of one request share a key. Where meaning is in doubt, keys differ.

mod body;
mod fingerprint;
mod memo;
mod tenant;

use std::cell::RefCell;
use std::fmt::Write;

use http::{HeaderName, Method};
use minibar_config::{self as config, Unordered};
use serde::Serialize;

use self::body::BodyRules;
use self::fingerprint::fingerprint;
use self::memo::Memo;
pub use self::tenant::{Tenant, TenantId};
use crate::digest::digest;
use crate::document::media_type;
use crate::outcome::Bypass;
use crate::request::{RequestRef, Target};
use crate::url::{self, Locator, QueryFilter};

digest!(Key, 32);

impl Key {
    /// One of its four quarters, each as good as a hash of its own.
    pub(crate) fn word(&self, index: usize) -> u64 {
        u64::from_le_bytes(self.0.as_chunks().0[index])
    }
}

#[derive(Clone, Debug)]
pub struct Identity {
    pub key: Key,
    pub tenant: Option<Tenant>,
}

/// One thing that went into a key. A credential appears as a digest.
#[derive(Debug, PartialEq, Serialize)]
pub struct KeyPart {
    pub name: String,
    pub value: String,
}

struct QueryRules {
    filter: QueryFilter,
    unordered: Vec<String>,
}

impl QueryRules {
    /// Sorted by name. The values of one name keep their order, unless they are a set.
    fn canonical(&self, query: &str) -> String {
        let counted = || url::parameters(query).filter(|parameter| !self.filter.ignores(parameter));
        // `;` separates parameters for some servers, and `a[]` takes its meaning from its place.
        let ordered = |p: url::Parameter<'_>| p.decoded_name().contains("[][");
        if query.contains(';') || counted().any(ordered) {
            let kept = query.split('&').filter(|piece| {
                piece.contains(';') || url::parameters(piece).all(|p| !self.filter.ignores(&p))
            });
            return kept.fold("\0".to_owned(), |all, piece| all + piece + "&");
        }
        let mut parameters: Vec<_> = counted()
            .map(|parameter| {
                let is_set = self.unordered.iter().any(|name| *name == parameter.decoded_name());
                (parameter.respelled(), is_set)
            })
            .collect();
        parameters.sort_by(|((a, a_value), is_set), ((b, b_value), _)| {
            a.cmp(b).then_with(|| {
                if *is_set { a_value.cmp(b_value) } else { std::cmp::Ordering::Equal }
            })
        });
        let mut canonical = String::with_capacity(query.len() + 1);
        for ((name, value), _) in parameters {
            canonical += &name;
            if let Some(value) = value {
                canonical.extend(["=", &value]);
            }
            canonical.push('&');
        }
        canonical
    }
}

pub struct KeyRules {
    settings: config::Cache,
    fingerprint: Key,
    keep_host: bool,
    /// A plain HTTP cache may not assume that parameters can be reordered.
    query_as_sent: bool,
    query: QueryRules,
    body: BodyRules,
    memo: Memo,
}

impl KeyRules {
    pub fn new(route: &config::Route, cache: &config::Cache, upstream: &config::Upstream) -> Self {
        let unordered = cache.key.unordered.iter().filter_map(|list| match list {
            Unordered::Parameter(name) => Some(name.clone()),
            Unordered::Body(_) => None,
        });
        Self {
            settings: cache.clone(),
            fingerprint: fingerprint(route, cache, upstream),
            keep_host: upstream.keep_host,
            query_as_sent: !cache.has_own_policy() && cache.key == config::Key::default(),
            query: QueryRules { filter: QueryFilter::new(cache), unordered: unordered.collect() },
            body: BodyRules::new(cache),
            memo: Memo::new(),
        }
    }

    pub fn identify(&self, request: RequestRef<'_>) -> Result<Identity, Bypass> {
        thread_local!(static PARTS: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        PARTS.with_borrow_mut(|parts| {
            parts.clear();
            let tenant = self.parts(request, &mut |name, value| {
                for piece in [name.as_bytes(), value] {
                    parts.extend((piece.len() as u32).to_le_bytes());
                    parts.extend(piece);
                }
            })?;
            Ok(Identity { key: Key::of(parts), tenant })
        })
    }

    pub fn explain(&self, request: RequestRef<'_>) -> Vec<KeyPart> {
        let mut parts = Vec::new();
        _ = self.parts(request, &mut |name, value| {
            let value = match (name, String::from_utf8_lossy(value)) {
                ("query", query) => {
                    self.query.filter.spell(query.trim_start_matches('\0'), false).join("&")
                }
                ("method" | "scheme" | "host" | "path", text) => text.into_owned(),
                (_, text) if self.is_shown(name) => text.into_owned(),
                _ => format!("digest {:.16}", Key::of(value).to_string()),
            };
            parts.push(KeyPart { name: name.to_owned(), value });
        });
        parts
    }

    fn is_shown(&self, header: &str) -> bool {
        let secret = config::is_credential_header(header) || config::is_credential_name(header);
        let listed = self.settings.key.headers.iter().any(|name| name.as_str() == header);
        (listed && !secret) || matches!(header, "content-type" | "soapaction")
    }

    /// The tenant that a request names, by the route's rule.
    pub fn tenant(&self, request: RequestRef<'_>) -> Option<Tenant> {
        Tenant::of(self.settings.tenant.as_ref()?, request)
    }

    pub fn locate(&self, target: Target<'_>) -> Locator {
        Locator::new(target, self.settings.key.ignore_host && !self.keep_host, &self.query.filter)
    }

    pub fn query_filter(&self) -> &QueryFilter {
        &self.query.filter
    }

    /// The host as it is in the key. The origin must learn no other, or it could poison an entry.
    pub fn keyed_authority<'a>(&self, target: Target<'a>) -> Option<&'a str> {
        let site = if self.settings.key.ignore_host { "" } else { url::site(target.host()) };
        Some(if self.keep_host { target.authority } else { site }).filter(|host| !host.is_empty())
    }

    fn parts(
        &self,
        request: RequestRef<'_>,
        put: &mut impl FnMut(&str, &[u8]),
    ) -> Result<Option<Tenant>, Bypass> {
        let RequestRef { method, target, .. } = request;
        put("route", self.fingerprint.as_bytes());
        put("method", if method == Method::HEAD { "GET" } else { method.as_str() }.as_bytes());
        let host = self.keyed_authority(target);
        if host.is_some() || target.https {
            put("scheme", if target.https { b"https" } else { b"http" });
        }
        if let Some(host) = host {
            put("host", host.to_ascii_lowercase().as_bytes());
        }
        put("path", target.path.as_bytes());
        match target.query {
            Some(query) if self.query_as_sent => put("query", query.as_bytes()),
            Some(query) => match self.query.canonical(query) {
                canonical if canonical.is_empty() => {}
                canonical => put("query", canonical.as_bytes()),
            },
            None => {}
        }
        self.header_parts(request, put);
        if !request.body.is_empty() {
            self.body_parts(request, put)?;
        }
        let own = self.settings.tenant.as_ref().map(|rule| Tenant::of(rule, request));
        let own = own.map(|tenant| tenant.ok_or(Bypass::NoTenant)).transpose()?;
        for (name, tenant) in [("client", request.client), ("tenant", own.as_ref())] {
            if let Some(tenant) = tenant {
                put(name, tenant.id().as_bytes());
            }
        }
        Ok(own)
    }

    fn header_parts(&self, request: RequestRef<'_>, put: &mut impl FnMut(&str, &[u8])) {
        let (key, own_policy) = (&self.settings.key, self.settings.has_own_policy());
        let lists = |list: &[config::HeaderName], name| list.iter().any(|listed| listed.0 == name);
        let mut names: Vec<&HeaderName> = (request.headers.keys())
            .filter(|&name| {
                let implied = name == "soapaction"
                    || own_policy && config::is_credential_header(name.as_str());
                lists(&key.headers, name) || implied && !lists(&key.ignore_headers, name)
            })
            .collect();
        names.sort_unstable_by_key(|name| name.as_str());
        for name in names {
            request
                .headers
                .get_all(name)
                .iter()
                .for_each(|value| put(name.as_str(), value.as_bytes()));
        }
    }

    fn body_parts(
        &self,
        request: RequestRef<'_>,
        put: &mut impl FnMut(&str, &[u8]),
    ) -> Result<(), Bypass> {
        let (essence, parameters) = media_type(request.headers);
        let mut content_type = essence.to_ascii_lowercase();
        for (name, value) in parameters.filter(|(name, _)| !name.eq_ignore_ascii_case("charset")) {
            _ = write!(content_type, ";{}={value}", name.to_ascii_lowercase());
        }
        put("content-type", content_type.as_bytes());
        let (reading, digest) =
            self.memo.recall(request, || self.body.meaning(request, &self.query))?;
        put(reading, digest.as_bytes());
        Ok(())
    }
}

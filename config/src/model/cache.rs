//! A route's caching policy.

use std::collections::BTreeMap;
use std::time::Duration;

use http::StatusCode;

use super::{Redis, mebibytes};
use crate::{Glob, HeaderName, Method, Pattern, Selector, Share, Size, StatusMatch, Unordered};

settings! {
    Cache {
        /// POST and QUERY are cached only where they are listed.
        methods: Vec<Method> = vec![Method(http::Method::GET), Method(http::Method::HEAD)],
        ttl: Ttl,
        /// Spreads configured TTLs by this share either way, fixed by the key.
        jitter: Share = Share(0.1),
        origin_headers: HeaderPolicy = HeaderPolicy::Respect,
        client_headers: HeaderPolicy = HeaderPolicy::Respect,
        /// Guess freshness from `Last-Modified`.
        heuristic: bool,
        stale_while_revalidate: Duration,
        stale_if_error: Duration,
        /// Fetch a hot key again when this share of its lifetime has passed.
        refresh_ahead: Option<Share>,
        /// The first that matches wins, before `ttl`.
        rules: Vec<Rule>,
        key: Key,
        tenant: Option<Tenant>,
        tags: Vec<Tag>,
        /// A reply with more tags is not stored.
        max_tags: usize = 10_000,
        echo: Vec<Echo>,
        /// Headers that describe one call, and are left out of the stored copy.
        drop_headers: Vec<Glob>,
        /// A Redis for this route's entries alone.
        redis: Option<Redis>,
    }

    Key {
        headers: Vec<HeaderName>,
        /// Takes credential headers out of the key.
        ignore_headers: Vec<HeaderName>,
        /// Form fields too.
        ignore_query: Vec<Glob>,
        ignore_body: Vec<Selector>,
        /// Arrays, repeated elements or parameters that are sets.
        unordered: Vec<Unordered>,
        /// Share entries between all the names that the gateway goes by.
        ignore_host: bool,
        /// A request with a larger body passes through uncached.
        max_body_size: Size = mebibytes(1),
    }

    /// Give one of `header`, `query` and `body`.
    Tenant {
        header: Option<HeaderName>,
        query: Option<String>,
        body: Option<Selector>,
        /// Its first group, or else its whole match, is the tenant.
        pattern: Option<Pattern>,
    }

    /// All that is given must hold.
    When {
        status: Vec<StatusMatch>,
        min_size: Option<Size>,
        max_size: Option<Size>,
        /// Finds nothing, null or an empty value.
        empty: Option<Selector>,
        present: Option<Selector>,
        equals: Option<Equals>,
    }
}

required! {
    Rule {
        when: When,
        ttl: Duration,
        /// Counts as a failure of the origin, for the breaker, stale-if-error and waiters.
        #[serde(default)]
        failure: bool,
    }

    Equals {
        select: Selector,
        value: String,
    }

    /// Gives tags such as `hotel:6619`.
    Tag {
        name: String,
        from: TagSource,
        /// A selector, or with `from: query` a parameter's name.
        select: String,
    }

    /// A cached reply carries this caller's own value.
    Echo {
        request: Selector,
        response: Selector,
    }
}

choice! {
    HeaderPolicy { Respect, Ignore }
    TagSource { Query, Request, Response }
}

/// Lifetimes by status code or class. One duration stands for `{200: …}`.
#[derive(Clone, Debug, Default, PartialEq, serde::Deserialize, schemars::JsonSchema)]
pub struct Ttl(pub BTreeMap<StatusMatch, Duration>);

impl Ttl {
    pub fn for_status(&self, status: StatusCode) -> Option<Duration> {
        self.0.iter().find(|(wanted, _)| wanted.matches(status)).map(|(_, ttl)| *ttl)
    }
}

impl Cache {
    /// Whether the route's own policy, rather than RFC 9111 alone, decides what is stored. If so,
    /// credentials are part of the key.
    pub fn has_own_policy(&self) -> bool {
        !self.ttl.0.is_empty()
            || !self.rules.is_empty()
            || self.origin_headers == HeaderPolicy::Ignore
    }
}

/// Whether a header, named in lower case, tells callers apart.
pub fn is_credential_header(name: &str) -> bool {
    matches!(name, "authorization" | "cookie")
        || ["api-key", "apikey", "subscription-key", "-token"].iter().any(|end| name.ends_with(end))
}

/// Whether the name of a parameter or field suggests a secret.
pub fn is_credential_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    matches!(&*name, "sig" | "auth" | "pass" | "pwd")
        || ["key", "token", "secret", "password", "signature"].iter().any(|end| name.ends_with(end))
}

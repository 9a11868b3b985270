//! Which requests go where.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Cache;
use crate::{Embedded, Glob, HeaderName, Method, Selector, Share};

required! {
    Route {
        /// Used in purges, logs and metrics. Default: `route-1`, `route-2`, …
        #[serde(default)]
        name: String,
        #[serde(default, rename = "match")]
        matches: Match,
        /// Parameters, form fields or nodes whose text is itself XML, JSON or GraphQL.
        #[serde(default)]
        embedded: Vec<Embedded>,
        upstream: String,
        rewrite: Option<Rewrite>,
        #[serde(default)]
        require_client_key: bool,
        rate_limit: Option<RateLimit>,
        exists: Option<Exists>,
        /// Leave out for plain proxying. `{}` is an RFC 9111 shared cache.
        cache: Option<Cache>,
    }

    BodyMatch {
        select: Selector,
        equals: Option<String>,
    }

    /// Replaces the start of the path.
    Rewrite {
        from: String,
        to: String,
    }

    /// For each client, on each node. A client is its key's tenant, or else its address.
    #[derive(Copy)]
    RateLimit {
        requests: u32,
        per: Duration,
    }
}

settings! {
    /// All that is given must hold.
    Match {
        path: Option<Glob>,
        host: Option<Glob>,
        methods: Vec<Method>,
        headers: BTreeMap<HeaderName, Glob>,
        /// Parameters of the URL. Every value that a request gives for one must match.
        query: BTreeMap<String, Glob>,
        body: Option<BodyMatch>,
    }

    /// Answers 404 for an id that is surely unknown. Give one of `segment`, `query` and `body`.
    Exists {
        /// The id's place in the path, from 1.
        segment: Option<usize>,
        query: Option<String>,
        body: Option<Selector>,
        /// The ids that the filter is sized for.
        capacity: usize = 1_000_000,
        false_positives: Share = Share(0.01),
    }
}

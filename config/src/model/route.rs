//! Which requests go where.

use std::collections::BTreeMap;

use super::Cache;
use crate::{Glob, HeaderName, Method, Selector};

required! {
    Route {
        /// Used in purges, logs and metrics. Default: `route-1`, `route-2`, …
        #[serde(default)]
        name: String,
        #[serde(default, rename = "match")]
        matches: Match,
        upstream: String,
        rewrite: Option<Rewrite>,
        #[serde(default)]
        require_client_key: bool,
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


}

settings! {
    /// All that is given must hold.
    Match {
        path: Option<Glob>,
        host: Option<Glob>,
        methods: Vec<Method>,
        headers: BTreeMap<HeaderName, Glob>,
        body: Option<BodyMatch>,
    }
}

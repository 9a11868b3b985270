//! Which route takes a request, and what each route counts.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cache_core::key::Tenant;
use cache_core::outcome::{Outcome, Stored};
use cache_core::request::RequestRef;
use cache_core::{Cache, CachedRoute, StartError, document, metrics};
use http::StatusCode;
use minibar_config::{self as config, Config};
use sha2::{Digest, Sha256};

use crate::problem::Problem;
use crate::upstream::{Link, Upstream};

pub struct Routes {
    pub all: Vec<Arc<Route>>,
    pub key_header: http::HeaderName,
    clients: BTreeMap<[u8; 32], Tenant>,
}

pub struct Route {
    pub name: String,
    matches: config::Match,
    requires_key: bool,
    pub link: Arc<Link>,
    pub cached: Option<Arc<CachedRoute>>,
}

/// The answer depends on a body that has not been read.
pub struct NeedsBody;

impl Routes {
    /// An upstream that is unchanged since `previous` keeps its breaker.
    pub fn new(
        config: &Config,
        cache: &Arc<Cache>,
        previous: &[Arc<Route>],
    ) -> Result<Self, StartError> {
        let upstream = |name: &str, settings| {
            let mut old = previous.iter().map(|route| &route.link.upstream);
            let kept = old.find(|old| old.name == name && &old.settings == settings);
            kept.cloned().or_else(|| Upstream::new(name, settings, cache))
        };
        let upstreams = config.upstreams.iter();
        let upstreams: BTreeMap<_, _> = upstreams
            .filter_map(|(name, settings)| Some((name, upstream(name, settings)?)))
            .collect();
        let mut routes = Vec::new();
        for (route, upstream) in
            config.routes.iter().filter_map(|route| Some((route, upstreams.get(&route.upstream)?)))
        {
            let link =
                Arc::new(Link { upstream: Arc::clone(upstream), rewrite: route.rewrite.clone() });
            let host = route.matches.host.as_ref().map(config::Glob::to_lowercase);
            routes.push(Arc::new(Route {
                name: route.name.clone(),
                requires_key: route.require_client_key,
                matches: config::Match { host, ..route.matches.clone() },
                cached: CachedRoute::new(cache, config, route, Arc::clone(&link) as _)?,
                link,
            }));
        }
        let clients =
            config.client_keys.keys.iter().map(|key| (*key.sha256, Tenant::named(&key.tenant)));
        Ok(Self {
            all: routes,
            key_header: config.client_keys.header.0.clone(),
            clients: clients.collect(),
        })
    }

    /// The tenant of a caller's key, if the route asks for one.
    pub fn client(
        &self,
        route: &Route,
        key: Option<&http::HeaderValue>,
    ) -> Result<Option<Tenant>, Problem> {
        let known = || self.clients.get::<[u8; 32]>(&Sha256::digest(key?).into()).cloned();
        let refusal = || {
            Problem::new(
                StatusCode::UNAUTHORIZED,
                "client_key_required",
                format!("this route needs a valid key in {}", self.key_header),
            )
        };
        route.requires_key.then(|| known().ok_or_else(refusal)).transpose()
    }

    /// Whether a GET of `path` could be in the cache, whatever its headers were.
    pub fn may_cache_get(&self, path: &str) -> bool {
        let mut caching = self.all.iter().filter(|route| route.caches(&http::Method::GET));
        caching.any(|route| route.matches.path.as_ref().is_none_or(|wanted| wanted.matches(path)))
    }

    /// The first route that matches.
    pub fn find(
        &self,
        request: RequestRef<'_>,
        body_read: bool,
    ) -> Result<Option<&Arc<Route>>, NeedsBody> {
        for route in self.all.iter().filter(|route| route.matches_head(request)) {
            match &route.matches.body {
                Some(_) if !body_read => return Err(NeedsBody),
                Some(wanted) if !document::body_matches(wanted, request) => {}
                _ => return Ok(Some(route)),
            }
        }
        Ok(None)
    }
}

impl Route {
    fn matches_head(&self, request: RequestRef<'_>) -> bool {
        let config::Match { path, host, methods, headers, .. } = &self.matches;
        path.as_ref().is_none_or(|path| path.matches(request.target.path))
            && host
                .as_ref()
                .is_none_or(|host| host.matches(&request.target.host().to_ascii_lowercase()))
            && (methods.is_empty() || methods.iter().any(|method| method.0 == request.method))
            && headers.iter().all(|(name, wanted)| {
                // SOAP clients quote their action.
                let value = request.headers.get(&name.0).and_then(|value| value.to_str().ok());
                value.is_some_and(|value| {
                    wanted.matches(value) || wanted.matches(value.trim_matches('"'))
                })
            })
    }

    pub fn caches(&self, method: &http::Method) -> bool {
        self.cached
            .as_ref()
            .is_some_and(|cached| cached.settings.methods.iter().any(|listed| listed.0 == method))
    }

    pub fn count(&self, outcome: Outcome, took: Duration) {
        let (counter, label): (_, Option<&str>) = match outcome {
            Outcome::Hit { tier, .. } | Outcome::Rescued { tier, .. } => {
                (&metrics::HITS, Some(tier.into()))
            }
            Outcome::Fetched { miss, .. } | Outcome::Failed { miss } => {
                (&metrics::MISSES, Some(miss.into()))
            }
            Outcome::Collapsed { .. } => (&metrics::COALESCED, None),
            Outcome::Bypassed(why) => (&metrics::BYPASSES, Some(why.into())),
            Outcome::Refused(_) => return,
        };
        let labels = [&*self.name, label.unwrap_or_default()];
        counter.with_label_values(&labels[..=usize::from(label.is_some())]).inc();
        metrics::REQUEST_SECONDS
            .with_label_values(&[&*self.name, outcome.label()])
            .observe(took.as_secs_f64());
        if let Outcome::Fetched { stored: Stored::No(why), .. } = outcome {
            metrics::NOT_STORED.with_label_values(&[&*self.name, why.into()]).inc();
        }
    }
}

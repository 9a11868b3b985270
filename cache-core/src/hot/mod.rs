//! Hot keys: counted on each node, summed over the fleet, and then kept in memory and fresh.

mod refresh;
mod tally;
mod window;

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use foldhash::{HashMap, HashSet};
use futures::{StreamExt, stream};
use minibar_config::{Glob, HotKeys};
use parking_lot::RwLock;
use serde::Serialize;

pub(crate) use self::refresh::Refresher;
use self::tally::Tally;
use self::window::Window;
use crate::key::Key;
use crate::url::{Locator, QueryFilter, UrlPattern};
use crate::{Cache, CachedRoute, metrics};

/// Keys that may be hot by name, beside the `top`.
const MAX_NAMED: usize = 1000;
const MAX_SHOWN_URL: usize = 300;

/// How long a starting node spends on loading the fleet's hot keys.
const PRELOAD: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, Serialize)]
pub struct HotKey {
    pub key: Key,
    pub route: String,
    /// With a digest in place of any credential.
    pub url: String,
    /// Accesses in the window.
    pub count: u64,
}

/// What a key stands for.
struct About {
    key: Key,
    route: String,
    url: Locator,
}

impl About {
    fn shown_url(&self) -> String {
        let mut url = self.url.to_string();
        url.truncate(url.floor_char_boundary(MAX_SHOWN_URL));
        url
    }

    fn listed(&self, count: u64) -> HotKey {
        HotKey { key: self.key, route: self.route.clone(), url: self.shown_url(), count }
    }
}

/// The keys and URL patterns of `always` or `never`.
struct Names(HashSet<Key>, Vec<UrlPattern>);

impl Names {
    fn new(names: &[Glob]) -> Self {
        let names = || names.iter().map(|name| name.as_str().to_owned());
        let keys = names().filter_map(|name| name.try_into().ok()).collect();
        Self(keys, names().filter_map(|name| name.try_into().ok()).collect())
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty() && self.1.is_empty()
    }

    fn cover(&self, about: &About) -> bool {
        let matches = |pattern: &UrlPattern| pattern.matches(&about.url, &QueryFilter::default());
        self.0.contains(&about.key) || self.1.iter().any(matches)
    }
}

pub struct Hot {
    /// `None` if detection is off.
    tally: Option<Tally>,
    always: Names,
    never: Names,
    /// The keys met so far that `always` covers.
    named: RwLock<HashMap<Key, Arc<About>>>,
    /// Hottest first.
    list: ArcSwap<Vec<HotKey>>,
    keys: ArcSwap<HashSet<Key>>,
}

impl Hot {
    pub(crate) fn new(settings: &HotKeys) -> Arc<Self> {
        Arc::new(Self {
            tally: settings.enabled.then(Tally::new),
            always: Names::new(&settings.always),
            never: Names::new(&settings.never),
            named: RwLock::default(),
            list: ArcSwap::default(),
            keys: ArcSwap::default(),
        })
    }

    /// The fleet's hot keys, hottest first. This node's own while Redis is away.
    pub fn list(&self) -> Arc<Vec<HotKey>> {
        self.list.load_full()
    }

    pub(crate) fn contains(&self, key: &Key) -> bool {
        self.keys.load().contains(key)
            || !self.always.is_empty() && self.named.read().contains_key(key)
    }

    /// Counts one access. Now and then, for a key that is or may become hot, returns true.
    pub(crate) fn count(
        &self,
        key: &Key,
        missed: bool,
        route: &str,
        locate: impl Fn() -> Locator,
    ) -> bool {
        let Some(tally) = &self.tally else { return false };
        let describe = || Arc::new(About { key: *key, route: route.to_owned(), url: locate() });
        if let Some(cell) = tally.count(key) {
            if cell.about.load().as_ref().is_none_or(|about| about.key != *key) {
                cell.about.store(Some(describe()));
            }
            return true;
        }
        missed && !self.always.is_empty() && self.name(&describe())
    }

    /// Notes a key if `always` covers it.
    fn name(&self, about: &Arc<About>) -> bool {
        if !self.always.cover(about) || self.never.cover(about) {
            return false;
        }
        let mut named = self.named.write();
        if named.len() >= MAX_NAMED && !named.contains_key(&about.key) {
            let other = named.keys().nth(fastrand::usize(..MAX_NAMED)).copied();
            other.and_then(|other| named.remove(&other));
        }
        named.insert(about.key, Arc::clone(about));
        true
    }

    fn publish(&self, mut list: Vec<HotKey>, window: &Window) {
        let mut keys: HashSet<_> = list.iter().map(|hot| hot.key).collect();
        let named = self.named.read();
        let unlisted = named.values().filter(|about| keys.insert(about.key));
        list.extend(unlisted.map(|about| about.listed(window.own_count(&about.key))));
        drop(named);
        list.sort_by_key(|hot| Reverse(hot.count));
        metrics::HOT_KEYS.set(list.len() as i64);
        self.keys.store(keys.into());
        self.list.store(list.into());
    }
}

impl Cache {
    /// Returns with the fleet's hot keys known, if Redis is there to tell.
    pub(crate) async fn detect_hot_keys(self: &Arc<Self>) {
        if self.hot.tally.is_none() {
            return;
        }
        let (cache, mut window) = (Arc::clone(self), Window::new(&self.config.hot_keys));
        cache.report(&mut window).await;
        self.tasks.spawn(async move {
            loop {
                tokio::time::sleep(window.pace()).await;
                cache.report(&mut window).await;
            }
        });
    }

    async fn report(&self, window: &mut Window) {
        let (hot, is_new_slot) = (&self.hot, window.slide(self.clock.now()));
        let mut counts = hot.tally.as_ref().map_or(Vec::new(), |tally| tally.harvest(is_new_slot));
        counts.retain(|(about, _)| !hot.never.cover(about));
        if counts.len() > window.breadth() {
            counts.select_nth_unstable_by_key(window.breadth(), |(_, count)| Reverse(*count));
            counts.truncate(window.breadth());
        }
        counts.iter().for_each(|(about, _)| _ = hot.name(about));
        window.add(&counts);
        let fleet = match self.redis.as_ref().filter(|_| self.purges.is_in_step()) {
            Some(redis) => window.fleet_top(redis, &counts).await,
            None => None,
        };
        hot.publish(fleet.unwrap_or_else(|| window.own_top()), window);
    }

    /// Loads the fleet's hot keys from L2, hottest first, for a node that is about to listen.
    pub async fn preload(&self, routes: &[Arc<CachedRoute>]) {
        let list = self.hot.list();
        let loads = list.iter().filter_map(|hot| {
            Some(routes.iter().find(|route| route.name == hot.route)?.promote(hot.key))
        });
        let all = stream::iter(loads.collect::<Vec<_>>()).for_each_concurrent(16, |load| load);
        _ = tokio::time::timeout(PRELOAD, all).await;
    }
}

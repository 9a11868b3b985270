//! Parts as entries: what ends them, and reading those of a search from L2 together.

use std::sync::Arc;

use super::cached_entry::CachedEntry;
use super::entry::{Entry, Meta};
use super::l2::{CallId, StoredPart};
use super::purge::{Count, Subject};
use super::tiers::Tiers;
use crate::message::compression::Coding;
use crate::message::request::RequestRef;
use crate::policy::split::{Id, Search};

/// Makes entries of the parts of one search. Redis does not store what a request tells.
pub(crate) struct PartEntries<'a> {
    search: &'a Search,
    is_get: bool,
    /// What all of them are purged by.
    common: Vec<Subject>,
}

impl<'a> PartEntries<'a> {
    pub fn new(route: &str, search: &'a Search, request: RequestRef<'_>) -> Self {
        let tenants = search.identity.tenant.iter().chain(request.client);
        let mut common =
            vec![Subject::EVERYTHING, Subject::route(route), Subject::key(&search.identity.key)];
        common.extend(tenants.map(|tenant| Subject::tenant(tenant.id())));
        let is_get = matches!(*request.method, http::Method::GET | http::Method::HEAD);
        common.extend(Subject::of_url(&search.common_locator(), is_get));
        Self { search, is_get, common }
    }

    /// No purge up to `checked` has ended it.
    pub fn entry(&self, id: &Id, stored: StoredPart, checked: Count) -> Arc<CachedEntry> {
        let (StoredPart { items, part, lifetime, tags, call }, locator) =
            (stored, self.search.locator_of(&id.text));
        let of_url = (!self.search.has_one_url()).then(|| Subject::of_url(&locator, self.is_get));
        let own = [Subject::key(&id.key), Subject::update(&id.key)].into_iter().chain(tags);
        let meta = Meta {
            coding: Coding::Identity,
            plain_len: items.len(),
            lifetime,
            vary: <_>::default(),
            variant: <_>::default(),
            position: call.position,
            subjects: own
                .chain(of_url.into_iter().flatten())
                .chain(self.common.iter().copied())
                .collect(),
            locator,
            version: call.version,
            began: call.began,
            cost: call.cost,
            echo: <_>::default(),
        };
        let entry =
            Entry { status: part.envelope.status(), headers: <_>::default(), meta, body: items };
        CachedEntry::of_part(entry, part, checked)
    }
}

/// What ends any part of `search`, and so must end the same search if that is cached whole.
pub(crate) fn subjects_of_parts(search: &Search, is_get: bool) -> Vec<Subject> {
    let mut all = vec![Subject::key(&search.identity.key)];
    for id in &search.ids {
        all.extend([Subject::key(&id.key), Subject::update(&id.key)]);
        if !search.has_one_url() {
            all.extend(Subject::of_url(&search.locator_of(&id.text), is_get));
        }
    }
    all
}

impl Tiers {
    /// Reads the parts of `ids` in one round trip. For each, gives the call whose part Redis has,
    /// and its entry unless this node cannot tell which purges came after it.
    pub async fn read_parts(
        &self,
        entries: &PartEntries<'_>,
        ids: &[&Id],
    ) -> Option<Vec<(CallId, Option<Arc<CachedEntry>>)>> {
        let keys: Vec<_> = ids.iter().map(|id| id.key).collect();
        let found = self.usable_l2()?.read_parts(&entries.search.identity.key, &keys).await?;
        let adopt = |id, stored: StoredPart| {
            let checked = self.store.table.count_at(stored.call.position)?;
            Some(entries.entry(id, stored, checked))
        };
        let found = ids
            .iter()
            .zip(found)
            .map(|(id, (call, stored))| (call, stored.and_then(|stored| adopt(id, stored))));
        Some(found.collect())
    }
}

//! An entry in this node's memory: how far it has been checked, and its ready-made renditions.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use tokio::sync::OnceCell;

use crate::clock::Timestamp;
use crate::compression::{self, Accepted, Coding};
use crate::entry::Entry;
use crate::offload;
use crate::purge::{Candidate, Count, Scope, Table, Verdict};
use crate::rfc::{Directives, Lifetime};

/// What the map, the allocator and the parsed headers add to an entry, roughly.
const OVERHEAD: usize = 1500;

pub struct Resident {
    pub entry: Entry,
    /// No purge up to this count has ended it.
    checked: AtomicU64,
    softened_at: AtomicU64,
    /// The coding that clients are offered first.
    preferred: Coding,
    renditions: [OnceCell<Bytes>; 3],
}

impl Resident {
    pub(crate) fn new(entry: Entry, checked: Count) -> Arc<Self> {
        let preferred = match Directives::of_reply(&entry.headers).no_transform {
            true => Coding::of(&entry.headers).unwrap_or(Coding::Identity),
            false => entry.meta.coding,
        };
        let softened_at = Timestamp::MAX.as_micros().into();
        Arc::new(Self {
            entry,
            checked: checked.into(),
            softened_at,
            preferred,
            renditions: <_>::default(),
        })
    }

    /// Its lifetime after the purges so far, or `None` if one has ended it.
    pub(crate) fn lifetime(&self, table: &Table, scope: &Scope) -> Option<Lifetime> {
        let (meta, checked) = (&self.entry.meta, self.checked.load(SeqCst));
        if checked != table.count() {
            let candidate = Candidate {
                subjects: &meta.subjects,
                locator: &meta.locator,
                version: meta.version,
            };
            let (verdict, count) = table.judge(scope, candidate, checked);
            match verdict {
                Verdict::Dead => return None,
                Verdict::StaleSince(moment) => {
                    _ = self.softened_at.fetch_min(moment.as_micros(), SeqCst)
                }
                Verdict::Alive => {}
            }
            self.checked.fetch_max(count, SeqCst);
        }
        Some(meta.lifetime.stale_since(Timestamp::from_micros(self.softened_at.load(SeqCst))))
    }

    pub fn coding_for(&self, accepted: Accepted) -> Coding {
        if self.preferred == Coding::Identity && Coding::of(&self.entry.headers).is_none() {
            return Coding::Identity;
        }
        // A gzip body is not worth compressing again for a client that cannot take it.
        accepted.choose(self.preferred, self.preferred == Coding::Zstd)
    }

    pub fn headers(&self, coding: Coding, len: usize) -> HeaderMap {
        let mut headers = self.entry.headers.clone();
        if let Some(origin) = Coding::of(&headers) {
            compression::relabel(&mut headers, origin, coding, self.preferred != Coding::Identity);
        }
        if !matches!(self.entry.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
            headers.insert(header::CONTENT_LENGTH, len.into());
        }
        headers
    }

    /// The body in `coding`, made anew and not kept. `None` if it does not decode.
    pub async fn recoded(&self, coding: Coding) -> Option<Bytes> {
        let (stored, plain_len, body) =
            (self.entry.meta.coding, self.entry.meta.plain_len, self.entry.body.clone());
        let recode = move || match compression::decode_stored(stored, &body, plain_len).ok()? {
            plain if coding == Coding::Identity => Some(plain),
            plain => compression::encode(coding, &plain),
        };
        offload::sized(plain_len, recode).await
    }

    /// The body in `coding`, made once, and whether this call made it.
    pub(crate) async fn body(&self, coding: Coding) -> Option<(Bytes, bool)> {
        if coding == self.entry.meta.coding {
            return Some((self.entry.body.clone(), false));
        }
        let rendition = &self.renditions[coding as usize];
        let is_new = !rendition.initialized();
        let made = rendition.get_or_try_init(|| async { self.recoded(coding).await.ok_or(()) });
        Some((made.await.ok()?.clone(), is_new))
    }

    pub(crate) fn weight(&self) -> usize {
        let Entry { headers, meta, body, .. } = &self.entry;
        let headers: usize =
            headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
        let renditions = self.renditions.iter().filter_map(OnceCell::get).map(Bytes::len);
        let meta = meta.subjects.iter().len() * 8 + meta.locator.weight() + meta.echo.weight();
        OVERHEAD + body.len() + headers + meta + renditions.sum::<usize>()
    }
}

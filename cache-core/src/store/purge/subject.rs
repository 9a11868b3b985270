//! The things that a purge can name, as numbers.

use serde::{Deserialize, Serialize};

use crate::message::tenant::TenantId;
use crate::message::url::Locator;
use crate::policy::key::Key;

/// A digest of one tag, URL, key, route or tenant. A collision purges too much, never too little.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Subject([u8; 8]);

impl Subject {
    /// What every entry has, and what purging `all` names.
    pub const EVERYTHING: Self = Self([0; 8]);

    fn new(kind: u8, name: &[u8]) -> Self {
        let mut digest = [0; 8];
        blake3::Hasher::new().update(&[kind]).update(name).finalize_xof().fill(&mut digest);
        Self(digest)
    }

    /// A cache key.
    pub fn key(key: &Key) -> Self {
        Self::new(b'k', key.as_bytes())
    }

    /// A pushed update, which spares entries of its own version or later.
    pub fn update(key: &Key) -> Self {
        Self::new(b'v', key.as_bytes())
    }

    /// A URL in its canonical spelling.
    pub fn url(canonical: &str) -> Self {
        Self::new(b'u', canonical.as_bytes())
    }

    /// The GET entries of a URL, without the searches posted to it.
    pub fn resource(canonical: &str) -> Self {
        Self::new(b'g', canonical.as_bytes())
    }

    /// All that an entry is purged by for the sake of its URL.
    pub(crate) fn of_url(locator: &Locator, is_get: bool) -> impl Iterator<Item = Self> + use<> {
        let subjects =
            move |url: String| [Some(Self::url(&url)), is_get.then(|| Self::resource(&url))];
        locator.spellings().into_iter().flat_map(subjects).flatten()
    }

    /// A kind of request that an entry answers beside its own variant. No purge names it; it is
    /// kept with the subjects because older releases pass those over.
    pub(crate) fn variant(digest: &[u8; 16]) -> Self {
        Self::new(b'a', digest)
    }

    /// A tag that the origin gave.
    pub fn tag(tag: &str) -> Self {
        Self::new(b't', tag.as_bytes())
    }

    /// A route, by its name.
    pub fn route(name: &str) -> Self {
        Self::new(b'r', name.as_bytes())
    }

    /// A tenant.
    pub fn tenant(id: TenantId) -> Self {
        Self::new(b'n', id.as_bytes())
    }
}

/// Everything that one entry can be purged by. Sorted, without repeats.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subjects(Box<[Subject]>);

impl Subjects {
    /// Whether a purge of `subject` covers the entry.
    pub fn contains(&self, subject: &Subject) -> bool {
        self.0.binary_search(subject).is_ok()
    }

    /// The subjects, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Subject> {
        self.0.iter().copied()
    }
}

impl FromIterator<Subject> for Subjects {
    fn from_iter<I: IntoIterator<Item = Subject>>(subjects: I) -> Self {
        let mut subjects = Vec::from_iter(subjects);
        subjects.sort_unstable();
        subjects.dedup();
        Self(subjects.into())
    }
}

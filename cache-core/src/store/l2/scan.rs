//! Going through the entries in Redis, for an operator who lists them.

use std::sync::Arc;

use super::L2;
use crate::policy::key::Key;
use crate::store::entry::Entry;
use crate::store::redis::{RedisError, ScanPosition};

impl L2 {
    pub fn shares_redis_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.redis, &other.redis)
    }

    /// The names of some entries of any route, and where to go on. Parts are left out.
    pub async fn scan(
        &self,
        from: ScanPosition,
        count: usize,
    ) -> Result<(Vec<String>, Option<ScanPosition>), RedisError> {
        self.redis.scan(&format!("{}:entry:*", self.redis.prefix()), from, count).await
    }

    /// The entry under a name that [`Self::scan`] gave, with its key.
    pub async fn read_scanned(&self, name: &str) -> Option<(Key, Entry)> {
        let key = name.split(['{', '}']).nth(1)?.to_owned().try_into().ok()?;
        Some((key, self.read(key, name).await?))
    }
}

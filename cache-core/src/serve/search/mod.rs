//! Answering a search from parts: those in L1, then those in L2, and the rest from the origin.

mod answer;
mod gather;
mod observe;

use std::sync::Arc;

pub(crate) use self::gather::Gathering;
use super::Route;
use crate::fetch::Purpose;
use crate::message::outcome::{Bypass, Outcome};
use crate::message::request::RequestRef;
use crate::policy::rfc::Directives;
use crate::policy::split::Search;

/// How many of a search's ids were held, so that it needed no call for them.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartCount {
    pub held: usize,
    pub asked: usize,
}

impl PartCount {
    /// Appends the value of `Cache-Status` (RFC 9211) for a search with this outcome.
    pub fn write_cache_status(self, outcome: Outcome, out: &mut Vec<u8>) {
        use std::io::Write;
        let Self { held, asked } = self;
        match outcome {
            Outcome::Hit { ttl, .. } | Outcome::Rescued { ttl, .. } => {
                _ = write!(out, "minibar; hit; ttl={ttl}; detail=parts");
            }
            Outcome::Collapsed { .. } if held > 0 => {
                _ = write!(out, "minibar; fwd=partial; collapsed; detail=\"{held}/{asked}\"");
            }
            _ if held > 0 => _ = write!(out, "minibar; fwd=partial; detail=\"{held}/{asked}\""),
            _ => {
                outcome.write_cache_status(out);
                if outcome.unstored().is_none() {
                    _ = write!(out, "; detail=\"0/{asked}\"");
                }
            }
        }
    }
}

impl Route {
    /// `None` if the request is to be cached whole.
    pub(crate) async fn search(
        &self,
        request: RequestRef<'_>,
    ) -> Result<Option<Arc<Search>>, Bypass> {
        let search = self.context.policy.search(request).await?;
        let split = self.context.policy.settings.split.as_ref();
        let is_split = |search: &Search| {
            split.is_some_and(|split| !self.context.parts.goes_whole(search, split))
        };
        Ok(search.filter(is_split).map(Arc::new))
    }

    pub(crate) fn gather(
        self: &Arc<Self>,
        search: Arc<Search>,
        asked: Directives,
        purpose: Purpose,
    ) -> Gathering {
        Gathering::new(self, search, asked, purpose)
    }
}

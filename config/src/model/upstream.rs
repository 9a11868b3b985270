//! Suppliers, and how they are protected.

use std::collections::BTreeMap;
use std::time::Duration;

use super::seconds;
use crate::{HeaderName, Secret, UpstreamUrl};

settings! {
    Upstream {
        url: Option<UpstreamUrl>,
        /// The longest wait for a reply's head, and for each piece of its body.
        timeout: Duration = seconds(60),
        connect_timeout: Duration = seconds(5),
        /// Send the client's `Host` rather than the upstream's own.
        keep_host: bool,
        /// Set on every request.
        headers: BTreeMap<HeaderName, Secret>,
        breaker: Breaker,
        /// Counted over the whole fleet.
        quota: Vec<Quota>,
    }


    #[derive(Copy)]
    Breaker {
        /// In a row.
        failures: u32 = 5,
        open_for: Duration = seconds(10),
    }
}

required! {
    #[derive(Copy)]
    Quota {
        requests: u64,
        per: Duration,
    }
}

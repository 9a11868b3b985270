//! Calling the origin: ask, collect the body, make an entry of it, and deliver that.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use tokio::time::{Instant, sleep_until};

use super::relay::Feed;
use super::{Fetch, Landing};
use crate::budget::Share;
use crate::clock::Timestamp;
use crate::compression::Coding;
use crate::draft::{Draft, Made};
use crate::l2::{Lease, Parting};
use crate::metrics;
use crate::origin::{OriginBody, OriginError, OriginResponse, is_failure};
use crate::outcome::{Outcome, Stored, Unstorable};
use crate::purge::Snapshot;
use crate::resident::Resident;
use crate::rfc::{self, Exchange};
use crate::route::Lead;

/// A body that ends this soon after its head goes to the leader whole, with its length.
const LINGER: Duration = Duration::from_millis(50);

/// A reply's head. After a 304, the stored one brought up to date.
struct Head {
    status: StatusCode,
    headers: HeaderMap,
    unchanged: Option<Arc<Resident>>,
    began: Snapshot,
    times: (Timestamp, Timestamp),
}

impl Fetch {
    pub(super) async fn call(
        &mut self,
        lease: Option<&Lease>,
        feed: &mut Feed,
    ) -> Result<(), OriginError> {
        let (head, mut body) = self.ask().await?;
        if is_failure(head.status) && self.rescue_failure() {
            return Ok(());
        }
        let mut share = self.route.cache.budget.share();
        let bytes = match self.collect(&head, &mut *body, feed, &mut share).await? {
            Ok(bytes) => bytes,
            Err(why) => {
                self.pass_on(&head, why, feed, Some(body));
                return Ok(());
            }
        };
        let made = match self.draft(&head, bytes).make(&self.route).await {
            Ok(made) => made,
            Err(_) if head.unchanged.is_some() => return Err(OriginError::BadReply),
            Err(why) => {
                self.pass_on(&head, why, feed, None);
                return Ok(());
            }
        };
        if made.failure && !is_failure(head.status) {
            body.condemn();
        }
        drop(body);
        if !(made.failure && self.rescue_failure()) {
            self.deliver(&head, made, feed, lease).await;
        }
        Ok(())
    }

    /// Asks in a way that suits every waiter: with GET, for gzip, and on the cache's own conditions.
    async fn ask(&self) -> Result<(Head, Box<dyn OriginBody>), OriginError> {
        if self.asked.only_if_cached {
            return Err(OriginError::NotCached);
        }
        let (cache, mut request) = (&self.route.cache, self.request.clone());
        if request.method == Method::HEAD {
            request.method = Method::GET;
        }
        let (began, requested_at) = (cache.table.snapshot(), cache.clock.now());
        let stale = self
            .stale
            .clone()
            .filter(|stale| request.method == Method::GET && self.lifetime(stale).is_some());
        rfc::prepare_fetch(&mut request.headers, stale.as_ref().map(|stale| &stale.entry.headers));
        request.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));

        let OriginResponse { mut status, mut headers, body } =
            self.route.origin.call(&request).await?;
        let unchanged = stale.filter(|_| status == StatusCode::NOT_MODIFIED);
        if let Some(stale) = &unchanged {
            (status, headers) = (stale.entry.status, rfc::freshen(&stale.entry.headers, headers));
        }
        Ok((
            Head { status, headers, unchanged, began, times: (requested_at, cache.clock.now()) },
            body,
        ))
    }

    fn rescue_failure(&mut self) -> bool {
        let rescued = self.rescue();
        if rescued {
            self.parting = Some(Parting::Error(OriginError::BadReply));
        }
        rescued
    }

    /// Whether the reply will be stored, as far as its head can tell.
    fn forecast(&self, head: &Head) -> Stored {
        let (Head { status, headers, .. }, (requested_at, received_at)) = (head, head.times);
        let exchange = Exchange {
            request: &self.request.headers,
            status: *status,
            headers,
            requested_at,
            received_at,
        };
        if self.route.inspector.reads_body() {
            exchange.prohibition(&self.route.settings).map_or(Stored::Undecided, Stored::No)
        } else {
            exchange
                .lifetime(&self.route.settings, &self.identity.key, None)
                .map_or_else(Stored::No, |_| Stored::Yes)
        }
    }

    /// The whole body, or why the fetch has stopped reading it.
    async fn collect(
        &mut self,
        head: &Head,
        body: &mut dyn OriginBody,
        feed: &mut Feed,
        share: &mut Share,
    ) -> Result<Result<Bytes, Unstorable>, OriginError> {
        if let Some(stale) = &head.unchanged {
            return body.chunk().await.map(|_| Ok(stale.entry.body.clone()));
        }
        let forecast = self.forecast(head);
        // A failure is read even if it is not to be stored, since its waiters share it.
        if let Stored::No(why) = forecast
            && (why.is_private() || !is_failure(head.status))
        {
            return Ok(Err(why));
        }
        let length = head
            .headers
            .get(header::CONTENT_LENGTH)
            .and_then(|value| value.to_str().ok()?.parse().ok());
        // Once the leader has the head, a stale entry can no longer stand in.
        let (may_stream, linger) = (self.stand_in().is_none(), Instant::now() + LINGER);
        let (mut chunks, mut size) = (Vec::<Bytes>::new(), 0);
        loop {
            let mut next = body.chunk();
            let chunk = tokio::select! {
                biased;
                chunk = &mut next => chunk,
                () = sleep_until(linger), if may_stream && self.leader.is_some() => {
                    self.stream(head, forecast, feed);
                    next.await
                }
            };
            let Some(chunk) = chunk? else { return Ok(Ok(chunks.concat().into())) };
            size += chunk.len();
            feed.push(chunk.clone(), Some(size) == length);
            if size.max(length.unwrap_or(0)) > *self.route.cache.config.l1.max_entry_size {
                return Ok(Err(Unstorable::TooLarge));
            } else if !share.grow(chunk.len()) {
                return Ok(Err(Unstorable::NoMemory));
            }
            chunks.push(chunk);
        }
    }

    fn draft(&self, head: &Head, bytes: Bytes) -> Draft {
        let stored_as = head.unchanged.as_ref().map(|stale| stale.entry.meta.coding);
        Draft {
            identity: self.identity.clone(),
            request: self.request.clone(),
            status: head.status,
            headers: head.headers.clone(),
            coding: stored_as.or(Coding::of(&head.headers)),
            bytes,
            began: head.began,
            times: head.times,
            pushed: None,
        }
    }

    fn outcome(&self, head: &Head, stored: Stored) -> Outcome {
        let status = if head.unchanged.is_some() { StatusCode::NOT_MODIFIED } else { head.status };
        Outcome::Fetched { miss: self.miss, status: status.as_u16(), stored }
    }

    fn stream(&mut self, head: &Head, stored: Stored, feed: &mut Feed) {
        if let Some(body) = feed.body() {
            let response =
                OriginResponse { status: head.status, headers: head.headers.clone(), body };
            self.tell(Ok(Lead::Streamed(self.outcome(head, stored), response)));
        }
    }

    /// Gives the reply to the leader alone.
    fn pass_on(
        &mut self,
        head: &Head,
        why: Unstorable,
        feed: &mut Feed,
        rest: Option<Box<dyn OriginBody>>,
    ) {
        self.land(Landing::Unshared);
        self.stream(head, Stored::No(why), feed);
        feed.finish(rest);
    }

    /// To L1, the waiters and the leader, and only then to Redis.
    async fn deliver(&mut self, head: &Head, made: Made, feed: &mut Feed, lease: Option<&Lease>) {
        let (route, key) = (Arc::clone(&self.route), self.identity.key);
        let Made { resident, mut stored, failure } = made;
        let entry = &resident.entry;
        if stored == Stored::Yes && resident.lifetime(&route.cache.table, &route.scope).is_none() {
            stored = Stored::No(Unstorable::Purged);
        }
        let shared = if let Stored::No(why) = stored {
            why == Unstorable::Purged || (failure && !why.is_private())
        } else {
            route.cache.l1.insert(key, &resident);
            metrics::PLAIN_BYTES
                .with_label_values(&[&route.name])
                .inc_by(entry.meta.plain_len as u64);
            metrics::STORED_BYTES.with_label_values(&[&route.name]).inc_by(entry.body.len() as u64);
            failure || entry.meta.lifetime.ttl(head.times.1) >= 0
        };
        if shared {
            route.uncacheable.invalidate(&key);
            self.land(Landing::Shared {
                resident: Arc::clone(&resident),
                began: head.began.count,
                hit: None,
            });
        } else {
            self.land(Landing::Unshared);
        }
        let is_own = |name| name != header::CONTENT_LENGTH && !entry.headers.contains_key(name);
        let own = head.headers.iter().filter(|(name, _)| is_own(*name));
        let own = own.map(|(name, value)| (name.clone(), value.clone())).collect();
        self.tell(Ok(Lead::Whole(self.outcome(head, stored), Arc::clone(&resident), own)));
        feed.finish(None);
        match lease {
            Some(lease) if stored == Stored::Yes => {
                lease.store(entry, route.cache.clock.now()).await
            }
            Some(_) if shared && failure => self.parting = Parting::reply(entry),
            _ => {}
        }
    }
}

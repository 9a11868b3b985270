//! Fitting a shared reply to one caller: its coding, its token and its conditions.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};

use super::{CachedRoute, Reply, Served};
use crate::clock::Timestamp;
use crate::compression::{self, Coding};
use crate::fetch::Own;
use crate::key::Key;
use crate::offload;
use crate::origin::{OriginError, OriginResponse};
use crate::outcome::Outcome;
use crate::request::RequestRef;
use crate::resident::Resident;
use crate::rfc::{self, Answer};

pub struct StoredReply {
    resident: Arc<Resident>,
    coding: Coding,
    pub body: Bytes,
    /// `None` for the caller whose request fetched it.
    pub age: Option<u64>,
}

impl StoredReply {
    pub fn status(&self) -> StatusCode {
        self.resident.entry.status
    }

    pub fn headers(&self) -> HeaderMap {
        let mut headers = self.resident.headers(self.coding, self.body.len());
        headers.extend(self.age.map(|age| (header::AGE, age.into())));
        headers
    }

    /// The status line and the headers but `Age`, in HTTP/1.1's form. Made once for all hits.
    pub fn head(&self) -> &[u8] {
        self.resident.head(self.coding, self.body.len())
    }
}

impl CachedRoute {
    pub(super) async fn present(
        self: &Arc<Self>,
        key: Key,
        resident: Arc<Resident>,
        request: RequestRef<'_>,
        outcome: Outcome,
        now: Timestamp,
        own: Option<Box<Own>>,
    ) -> Served {
        let meta = &resident.entry.meta;
        let shared = !matches!(outcome, Outcome::Fetched { .. });
        let (age, saved) = shared.then(|| (meta.lifetime.age(now), meta.cost)).unzip();
        let is_anothers = shared || matches!(outcome, Outcome::Fetched { status: 304, .. });
        let (echoes, conditional) =
            (is_anothers && !meta.echo.is_empty(), rfc::is_conditional(request.headers));
        let coding = match echoes || conditional && request.headers.contains_key(header::RANGE) {
            true => Coding::Identity,
            false => resident.coding_for(request.headers),
        };
        let (own_headers, plain) = own.map(|own| (own.headers, own.plain)).unzip();
        let own_headers = own_headers.filter(|headers| !headers.is_empty());
        let ready =
            plain.flatten().filter(|_| coding == Coding::Identity).or(resident.ready(coding));
        let body = match ready {
            Some(body) if !echoes => body,
            ready => {
                match Box::pin(self.make(key, &resident, coding, ready, echoes.then_some(request)))
                    .await
                {
                    Ok(body) => body,
                    Err(OriginError::NoMemory) if !echoes => {
                        let (coding, body) = (meta.coding, resident.entry.body.clone());
                        let reply =
                            in_steps(StoredReply { resident, coding, body, age }, own_headers);
                        return Served { key, outcome, reply: Ok(reply), saved };
                    }
                    Err(error) => return Served { key, outcome, reply: Err(error), saved: None },
                }
            }
        };
        let stored = StoredReply { resident, coding, body, age };
        let reply = match echoes || conditional || own_headers.is_some() {
            true => tailor(stored, request, own_headers.unwrap_or_default()),
            false => Reply::Stored(stored),
        };
        Served { key, outcome, reply: Ok(reply), saved }
    }

    /// Makes the body in another coding, which is kept, or with a caller's own token in it.
    async fn make(
        self: &Arc<Self>,
        key: Key,
        resident: &Arc<Resident>,
        coding: Coding,
        ready: Option<Bytes>,
        echo_to: Option<RequestRef<'_>>,
    ) -> Result<Bytes, OriginError> {
        // L1 may not keep it for as long as a slow client does.
        let size = Some(resident.entry.meta.plain_len).filter(|size| !offload::is_light(*size));
        let share = size.map(|size| match echo_to {
            Some(_) => Some(self.cache.budget.share()).filter(|share| share.reach(size)),
            None => self.cache.budget.lend(size),
        });
        let share = share.map(|share| share.ok_or(OriginError::NoMemory)).transpose()?;
        let mut body = match ready {
            Some(body) => body,
            None => {
                let body = resident.render(coding).await;
                match body {
                    Some(_) => self.cache.l1.reweigh(key),
                    None => self.cache.l1.remove(key, resident),
                }
                body.ok_or(OriginError::BadReply)?
            }
        };
        if let Some(request) = echo_to {
            body = self.echo(resident, body, request).await;
        }
        Ok(share.iter().fold(body, |body, share| share.cover(body)))
    }

    async fn echo(self: &Arc<Self>, of: &Arc<Resident>, body: Bytes, to: RequestRef<'_>) -> Bytes {
        let work = if offload::is_light(to.parsing_work()) { body.len() } else { usize::MAX };
        let (route, resident, request) = (Arc::clone(self), Arc::clone(of), to.to_owned());
        let echo = move || {
            let values = route.inspector.echo_values(request.as_ref());
            compression::exact(resident.entry.meta.echo.apply(&body, &values))
        };
        offload::copying(work, echo).await
    }
}

/// The stored bytes as a stream, for the server to decode as it sends them.
fn in_steps(stored: StoredReply, own: Option<HeaderMap>) -> Reply {
    let (status, mut headers) = (stored.status(), stored.headers());
    headers.extend(own.unwrap_or_default());
    Reply::Streamed(OriginResponse { status, headers, body: Box::new(stored.body) })
}

fn tailor(stored: StoredReply, request: RequestRef<'_>, own: HeaderMap) -> Reply {
    let (status, mut headers, body) = (stored.status(), stored.headers(), stored.body);
    headers.extend(own);
    let len = body.len();
    let (status, body, range) =
        match rfc::answer(request.method, request.headers, status, &headers, len) {
            Answer::Whole => (status, body, None),
            Answer::NotModified => (StatusCode::NOT_MODIFIED, Bytes::new(), None),
            Answer::Unsatisfiable => {
                (StatusCode::RANGE_NOT_SATISFIABLE, Bytes::new(), Some("*".to_owned()))
            }
            Answer::Part(part) => {
                let range = format!("{}-{}", part.start, part.end - 1);
                (StatusCode::PARTIAL_CONTENT, body.slice(part), Some(range))
            }
        };
    if let Some(range) = range.and_then(|range| format!("bytes {range}/{len}").try_into().ok()) {
        headers.insert(header::CONTENT_RANGE, range);
        headers.insert(header::CONTENT_LENGTH, body.len().into());
    }
    Reply::Whole(status, headers, body)
}

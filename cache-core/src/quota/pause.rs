//! A supplier's own `Retry-After`, respected by the whole fleet.
//!
//! A 503 pauses every call. A 429 pauses its caller alone, since the limit is an account's.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use http::{HeaderMap, HeaderName, StatusCode, header};
use minibar_config::{self as config, is_credential_header};
use parking_lot::Mutex;

use crate::clock::Timestamp;
use crate::key::{Key, TenantId};
use crate::origin::{Call, OriginError};
use crate::redis::{Command, Script, TrafficClass};
use crate::{Cache, rfc};

const EVERYONE: &str = "*";
const MAX_PAUSES: usize = 1000;

/// How often, at most, a call asks Redis what other nodes have been told.
const ASK_EVERY: Duration = Duration::from_millis(100);

static ADD: Script = Script::new(
    "local caller, ends, now, most = unpack(ARGV)
     redis.call('ZADD', KEYS[1], 'GT', ends, caller)
     redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, now)
     redis.call('ZREMRANGEBYRANK', KEYS[1], 0, -most - 1)
     local life = math.ceil((ends - now) / 1000)
     if redis.call('PTTL', KEYS[1]) < life then redis.call('PEXPIRE', KEYS[1], life) end",
);

pub struct Pauses {
    cache: Arc<Cache>,
    upstream: String,
    rules: Rules,
    ends: Mutex<HashMap<String, Timestamp>>,
    asked: Mutex<Option<Instant>>,
}

/// How an upstream's pauses are taken. None outlives a change of these.
#[derive(PartialEq)]
struct Rules {
    longest: Duration,
    /// The config gives the credentials, so to the supplier all callers are one.
    one_account: bool,
    /// Of the servers, and of `longest`.
    digest: Key,
}

impl Rules {
    fn new(settings: &config::Upstream) -> Self {
        let has_certificate = settings.tls.as_ref().is_some_and(|tls| tls.cert.is_some());
        let one_account = has_certificate
            || settings.headers.keys().any(|name| is_credential_header(name.as_str()));
        let longest = settings.max_retry_after;
        let servers = settings.servers().flat_map(|url| [&*url.authority, &url.base_path, " "]);
        let subject = format!("{}{}", servers.collect::<String>(), longest.as_millis());
        Self { longest, one_account, digest: Key::of(subject.as_bytes()) }
    }

    /// A tenant, or else a digest of the credentials.
    fn caller(&self, call: &Call<'_>) -> String {
        let of_credentials = || {
            let names_account =
                |name: &HeaderName| is_credential_header(name.as_str()) && name != header::COOKIE;
            let credentials = call.request.headers.iter().filter(|(name, _)| names_account(name));
            let mut values: Vec<_> = credentials.map(|(_, value)| value.as_bytes()).collect();
            values.sort_unstable();
            TenantId::of(&values.join(&b'\n'))
        };
        let own = || call.tenant.map_or_else(of_credentials, |tenant| tenant.id());
        if self.one_account { TenantId::default() } else { own() }.to_string()
    }
}

impl Pauses {
    /// `previous` itself, if the settings are alike.
    pub fn new(
        cache: &Arc<Cache>,
        upstream: &str,
        settings: &config::Upstream,
        previous: Option<&Arc<Self>>,
    ) -> Arc<Self> {
        let rules = Rules::new(settings);
        previous.filter(|old| old.rules == rules).cloned().unwrap_or_else(|| {
            let (cache, upstream) = (Arc::clone(cache), upstream.to_owned());
            Arc::new(Self { cache, upstream, rules, ends: <_>::default(), asked: <_>::default() })
        })
    }

    fn name(&self, prefix: &str) -> String {
        format!("{prefix}:pauses:{}:{:.16}", self.upstream, self.rules.digest.to_string())
    }

    /// False if [`Self::check`] would surely let a call go.
    pub fn may_apply(&self) -> bool {
        let is_due = || self.asked.lock().is_none_or(|asked| asked.elapsed() >= ASK_EVERY);
        !self.rules.longest.is_zero()
            && (!self.ends.lock().is_empty() || self.cache.redis.is_some() && is_due())
    }

    pub async fn check(&self, call: &Call<'_>) -> Result<(), OriginError> {
        self.ask_fleet().await;
        let mut ends = self.ends.lock();
        if ends.is_empty() {
            return Ok(());
        }
        let now = self.cache.clock.now();
        ends.retain(|_, end| *end > now);
        let left = |who: &str| ends.get(who).map(|end| end.since(now));
        match (left(EVERYONE), left(&self.rules.caller(call))) {
            (Some(retry_after), _) => Err(OriginError::Paused { retry_after }),
            (_, Some(retry_after)) => Err(OriginError::QuotaExceeded { retry_after }),
            (None, None) => Ok(()),
        }
    }

    /// Heeds a reply that asks for a pause.
    pub async fn heed(&self, call: &Call<'_>, status: StatusCode, reply: &HeaderMap) {
        let who = match status {
            StatusCode::SERVICE_UNAVAILABLE => EVERYONE.to_owned(),
            StatusCode::TOO_MANY_REQUESTS => self.rules.caller(call),
            _ => return,
        };
        let now = self.cache.clock.now();
        let pause = rfc::retry_after(reply, now).unwrap_or_default().min(self.rules.longest);
        if pause.is_zero() {
            return;
        }
        tracing::warn!(upstream = self.upstream, ?pause, %status, "the supplier asks for a pause");
        self.add(who.clone(), now + pause);
        if let Some(redis) = &self.cache.redis {
            let times = ((now + pause).as_micros(), now.as_micros());
            let command = ADD.on(&[&self.name(redis.prefix())]).arg((who, times, MAX_PAUSES));
            _ = redis.run::<()>(TrafficClass::Lookup, command).await;
        }
    }

    fn add(&self, who: String, end: Timestamp) {
        let mut ends = self.ends.lock();
        if ends.len() < MAX_PAUSES || who == EVERYONE {
            let known = ends.entry(who).or_default();
            *known = end.max(*known);
        }
    }

    async fn ask_fleet(&self) -> Option<()> {
        let redis = self.cache.redis.as_ref()?;
        {
            let mut asked = self.asked.lock();
            asked.is_none_or(|asked| asked.elapsed() >= ASK_EVERY).then_some(())?;
            *asked = Some(Instant::now());
        }
        let from = (self.name(redis.prefix()), self.cache.clock.now().as_micros());
        let command = Command::new("ZRANGEBYSCORE").arg((from, "+inf", "WITHSCORES"));
        let pauses: Vec<(String, f64)> = redis.run(TrafficClass::Lookup, command).await.ok()?;
        pauses.into_iter().for_each(|(who, end)| self.add(who, Timestamp::from_micros(end as u64)));
        Some(())
    }
}

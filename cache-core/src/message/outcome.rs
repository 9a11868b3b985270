//! What became of a request. One value feeds `Cache-Status`, the log and the metrics.

use strum::{EnumCount, EnumIter, IntoStaticStr};

/// What became of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Answered from the cache.
    Hit {
        /// Where the entry was found.
        tier: Tier,
        /// The seconds of freshness left, negative when stale.
        ttl: i64,
    },
    /// Answered by the origin, at this request's call.
    Fetched {
        /// Why the origin was needed.
        miss: Miss,
        /// The origin's status, which is 304 after a revalidation.
        status: u16,
        /// Whether the reply was kept.
        stored: Stored,
    },
    /// Answered by another request's call.
    Collapsed {
        /// Why the origin was needed.
        miss: Miss,
    },
    /// The origin failed, and a stale entry stood in.
    Rescued {
        /// Where the entry was found.
        tier: Tier,
        /// The seconds of freshness left, negative when stale.
        ttl: i64,
    },
    /// The origin gave no reply.
    Failed {
        /// Why the origin was needed.
        miss: Miss,
    },
    /// The cache was not consulted.
    Bypassed(Bypass),
    /// The gateway answered by itself, with this error code.
    Refused(&'static str),
}

/// The part of the cache that held an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum Tier {
    /// This node's memory.
    L1,
    /// Redis.
    L2,
}

/// Why the origin was needed: the `fwd` values of RFC 9211 §2.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Miss {
    /// Nothing usable is stored under the key.
    UriMiss,
    /// The key has entries, but none for this request's values of the `Vary` headers.
    VaryMiss,
    /// The entry has expired.
    Stale,
    /// The entry is fresh, but the request's `Cache-Control` refuses it.
    Request,
}

/// Whether a fetched reply was kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored {
    /// It was stored.
    Yes,
    /// It was not, for this reason.
    No(Unstorable),
    /// The head was sent to the client before the body, which decides, had arrived.
    Undecided,
}

/// Why a request goes past the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Bypass {
    /// The route has no `cache` block.
    NoCache,
    /// The route does not cache this method.
    Method,
    /// The request asks to switch protocols.
    Upgrade,
    /// The body exceeds `key.max_body_size`, or there is no memory to read it.
    BodyTooLarge,
    /// The route has a `tenant` rule, and the request does not name exactly one tenant.
    NoTenant,
    /// A GraphQL mutation or subscription.
    Mutation,
    /// The request said `no-store`.
    NoStore,
    /// The body cannot be decoded, or an earlier route matches by body and cannot read it. The
    /// request may be a booking.
    UnreadableBody,
    /// A conditional or range request for a key whose last reply could not be stored.
    Conditional,
    /// A new process has taken over the admin API. Without Redis, this one hears of no more purges.
    Superseded,
}

/// Why a reply is not kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Unstorable {
    /// It says `no-store`.
    NoStore,
    /// It says `private`.
    Private,
    /// It sets a cookie.
    SetCookie,
    /// It varies on everything, or on the caller's address.
    VaryStar,
    /// The request had `Authorization`, and the reply does not allow sharing (RFC 9111 §3.5).
    Authorization,
    /// A status that this cache does not keep, such as 206.
    Status,
    /// Neither the origin nor the route gives it a lifetime.
    NoLifetime,
    /// A rule of the route forbids it.
    Rule,
    /// It is `text/event-stream`, which has no end.
    EventStream,
    /// It exceeds `l1.max_entry_size`.
    TooLarge,
    /// Its body took longer than the upstream's `timeout`.
    TooSlow,
    /// The memory for fetches under way is spent.
    NoMemory,
    /// It has more than `max_tags` tags.
    TooManyTags,
    /// The body cannot be decoded or parsed, and the route needs to look inside.
    Unreadable,
    /// A purge covered it while it was being fetched.
    Purged,
}

impl Unstorable {
    /// Whether the reply is meant for one caller, so that not even a failure may be shared.
    pub fn is_private(self) -> bool {
        matches!(self, Self::Private | Self::SetCookie | Self::VaryStar | Self::Authorization)
    }
}

impl Outcome {
    /// The one word that logs and metrics use.
    pub fn label(self) -> &'static str {
        match self {
            Self::Hit { tier, .. } => tier.into(),
            Self::Fetched { .. } => "miss",
            Self::Collapsed { .. } => "collapsed",
            Self::Rescued { .. } => "stale_if_error",
            Self::Failed { .. } => "failed",
            Self::Bypassed(_) => "bypass",
            Self::Refused(_) => "refused",
        }
    }

    /// Why a fetched reply was not kept.
    pub fn unstored(self) -> Option<Unstorable> {
        match self {
            Self::Fetched { stored: Stored::No(why), .. } => Some(why),
            _ => None,
        }
    }

    /// Appends the value of `Cache-Status` (RFC 9211).
    pub fn write_cache_status(self, out: &mut Vec<u8>) {
        let mut put = |pieces: &[&str]| pieces.iter().for_each(|p| out.extend(p.as_bytes()));
        let mut number = itoa::Buffer::new();
        match self {
            Self::Hit { tier, ttl } | Self::Rescued { tier, ttl } => {
                out.extend_from_slice(b"minibar; hit; ttl=");
                out.extend_from_slice(number.format(ttl).as_bytes());
                out.extend_from_slice(if tier == Tier::L1 {
                    b"; detail=l1"
                } else {
                    b"; detail=l2"
                });
            }
            Self::Fetched { miss, status, stored } => {
                put(&["minibar; fwd=", miss.into(), "; fwd-status=", number.format(status)]);
                match stored {
                    Stored::Yes => put(&["; stored"]),
                    Stored::No(why) => put(&["; detail=", why.into()]),
                    Stored::Undecided => {}
                }
            }
            Self::Collapsed { miss } => put(&["minibar; fwd=", miss.into(), "; collapsed"]),
            Self::Failed { miss } => put(&["minibar; fwd=", miss.into()]),
            Self::Bypassed(why) => put(&["minibar; fwd=bypass; detail=", why.into()]),
            Self::Refused(code) => put(&["minibar; detail=", code]),
        }
    }
}

impl std::fmt::Display for Bypass {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the request is not cached: {}", <&str>::from(self))
    }
}

impl std::error::Error for Bypass {}

impl std::fmt::Display for Unstorable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the response cannot be stored: {}", <&str>::from(self))
    }
}

impl std::error::Error for Unstorable {}

//! The public API of release 0.1, which every later release must keep.
//!
//! Most of this is checked by compiling it. Add to these lists at a release, and remove nothing.

#[allow(unused_imports, reason = "that they resolve is the test")]
mod paths {
    use cache_core::breaker::{Attempt, Breaker, BreakerState, Open};
    use cache_core::budget::{Budget, Share};
    use cache_core::clock::{Clock, Timestamp};
    use cache_core::compression::{
        Accepted, Coding, DecodeError, Decoded, decode, decode_stored, encode, pack, relabel,
    };
    use cache_core::document::{
        Document, Format, Kind, Node as _, Text, Unreadable, body_matches, media_type, select_text,
    };
    use cache_core::entry::{Entry, Meta};
    use cache_core::filter::{Filter, FilterError, FilterState};
    use cache_core::hot::{Hot, HotKey};
    use cache_core::inspect::{EchoSites, EchoValues, Findings, Inspector};
    use cache_core::key::{Identity, Key, KeyPart, KeyRules, Tenant, TenantId};
    use cache_core::l1::{Departure, PriorityMap, Valued};
    use cache_core::metrics::{
        BREAKER_STATE, BUFFERED_BYTES, BYPASSES, CALLS_SAVED, CATALOGUE, COALESCED, CONNECTIONS,
        DICTIONARIES, ERRORS, HITS, HOT_KEYS, L1_BYTES, L1_ENTRIES, L1_EVICTIONS, L2_SKIPPED,
        L2_UNREADABLE, MISSES, NOT_STORED, PLAIN_BYTES, PURGE_APPLY_SECONDS, PURGE_EVENTS,
        PURGE_LAG, PURGE_OUTBOX, PURGE_PUBLISH_SECONDS, PURGE_RESETS, PURGE_RETRIES, QUOTA_USED,
        REDIS_ERRORS, REFRESHES, REQUEST_SECONDS, SECONDS_SAVED, STORED_BYTES, TELEMETRY_DROPPED,
        UPSTREAM_ADDRESSES, UPSTREAM_CALLS, UPSTREAM_CONCURRENCY, UPSTREAM_RETRIES,
        UPSTREAM_SECONDS, WAITING, register_all,
    };
    use cache_core::offload::{blocking, copying, give_way, heavy, is_light, sized};
    use cache_core::origin::{
        Call, Hints, Origin, OriginBody, OriginError, OriginResponse, Urgency, is_failure,
    };
    use cache_core::outcome::{Bypass, Miss, Outcome, Stored, Tier, Unstorable};
    use cache_core::purge::{
        Count, Event, Member, Position, Purge, PurgeError, Purges, Report, Snapshot, StreamId,
        Subject, Subjects, Update,
    };
    use cache_core::push::{Found, Push, PushError, Pushed};
    use cache_core::quota::{Pauses, Quota};
    use cache_core::request::{InvalidUrl, Request, RequestRef, Target};
    use cache_core::resident::Resident;
    use cache_core::rfc::{
        Answer, Directives, Exchange, Lifetime, Usability, Variant, Vary, answer, freshen,
        is_conditional, list, prepare_fetch, retry_after, shared_headers, strip_hop_by_hop,
        write_head, write_header,
    };
    use cache_core::tenants::{Counts, TenantStats};
    use cache_core::url::{
        Locator, Parameter, QueryFilter, UrlPattern, UrlPurge, lax_reading, normalize_escapes,
        normalize_path, parameters, query_values, site,
    };
    use cache_core::warm::{WarmError, Warmed};
    use cache_core::{
        Cache, CachedRoute, Look, Node, Pending, Reply, Served, StartError, StoredReply,
    };
}

/// Names each method and constant. Generic methods cannot be named without a call, and are left out.
#[allow(dead_code, deprecated, reason = "that they resolve is the test")]
fn members<Value: cache_core::l1::Valued>() {
    use cache_core::*;

    macro_rules! name {
        ($($type:ty: $($member:ident)+;)+) => { $($(_ = <$type>::$member;)+)+ };
    }
    name! {
        breaker::Breaker: new name state is_shut admit;
        breaker::Attempt: finish;
        budget::Budget: share;
        budget::Share: reach cover;
        Cache: start redis_breaker redis_is_down invalidate shut_down filter preload push look_up
            warm;
        clock::Timestamp: MAX from_micros as_micros since;
        clock::Clock: now advance;
        compression::Coding: of;
        compression::Accepted: of contains choose;
        compression::Decoded: new;
        document::Text: read parse;
        request::RequestRef: plain_body parsing_work to_owned;
        document::Document: texts canonical parse node children member is_empty values select;
        entry::Entry: encode decode;
        filter::Filter: refuses state load unload add;
        hot::Hot: list;
        inspect::EchoSites: is_empty apply;
        inspect::Inspector: new reads_body request_tags inspect echo_values;
        key::KeyRules: new identify explain tenant locate query_filter keyed_authority;
        key::Tenant: named id label;
        l1::PriorityMap<Value>: new bytes count priority;
        origin::Hints: add poll_arrival take;
        outcome::Unstorable: is_private;
        outcome::Outcome: label unstored write_cache_status;
        purge::Purge: len is_empty;
        purge::Event: new;
        purge::Purges: set_superseded is_in_step submit latest find nodes;
        purge::StreamId: time;
        purge::Subject: EVERYTHING key update url resource tag route tenant;
        purge::Subjects: contains iter;
        quota::Quota: new with_limits has_limits take;
        quota::Pauses: new may_apply check heed;
        request::Target: host;
        request::Request: new as_ref;
        resident::Resident: coding_for headers recoded;
        rfc::Directives: of_request forbid_transforming of_reply;
        rfc::Exchange: prohibition lifetime;
        rfc::Lifetime: spent fixed age ttl fresh_until keep_until stale_since usability may_rescue;
        rfc::Vary: of variant;
        CachedRoute: new;
        StoredReply: status headers head;
        tenants::TenantStats: snapshot;
        url::Locator: new spellings;
        url::UrlPurge: spellings;
        url::UrlPattern: matches;
        url::Parameter: decoded_name respelled;
        url::QueryFilter: new ignores;
    }
}

/// These two files use the API as a program written for that release does. They prove that such a
/// program still compiles only for as long as nobody adapts them.
#[test]
fn the_released_example_and_key_tests_are_unchanged() {
    assert_eq!(crc32fast::hash(include_bytes!("../examples/embedded.rs")), 0xdcf1_4152);
    assert_eq!(crc32fast::hash(include_bytes!("keys.rs")), 0xb07c_7888);
}

//! Looking into a running node: what it holds, what it is doing, and what it has done lately.

use http::Method;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Call, RequestSpec};
pub use crate::telemetry::history::HistoryPoint;
pub use crate::telemetry::tail::TailLine;

pub const DEFAULT_PAGE_SIZE: usize = 100;
pub const MAX_PAGE_SIZE: usize = 1000;

pub fn list_entries() -> Call<EntryQuery, EntryList> {
    Call::new(Method::GET, "/v1/entries", "One page of what is cached").with_query()
}

pub fn diff() -> Call<DiffRequest, Diff> {
    Call::new(Method::POST, "/v1/explain/diff", "Why two requests do not share an entry")
        .with_body_like(json!({"first": {"url": "/hotels?t=1"}, "second": {"url": "/hotels?t=2"}}))
}

/// Its reply has one line of JSON for each request.
pub fn tail() -> Call<TailQuery, TailLine> {
    Call::new(Method::GET, "/v1/tail", "This node's requests as they end").with_query()
}

pub fn history() -> Call<(), History> {
    Call::new(Method::GET, "/v1/history", "This node's last 15 minutes")
}

/// All that is given must hold.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct EntryQuery {
    /// One tag, such as hotel:6619. It is no pattern.
    pub tag: Option<String>,
    pub route: Option<String>,
    /// A URL in which `*` stands for any text.
    pub pattern: Option<String>,
    /// About how many entries a page may have.
    #[schemars(range(min = 1, max = MAX_PAGE_SIZE), extend("default" = DEFAULT_PAGE_SIZE))]
    pub limit: Option<usize>,
    /// The `next` of the page before.
    pub cursor: Option<String>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct EntryList {
    pub entries: Vec<ListedEntry>,
    /// The `cursor` of the next page, or null after the last. A page may be empty and not the last.
    pub next: Option<String>,
    /// What the list may lack, and why.
    pub notes: Vec<String>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct ListedEntry {
    pub key: String,
    pub route: String,
    /// With a digest in place of any credential.
    pub url: String,
    /// Seconds until it is stale. Negative once it is.
    pub ttl: i64,
    /// Bytes in its body, uncompressed.
    pub size: usize,
    /// The tag that was asked for, and those whose value is in the entry's URL, headers or body.
    pub tags: Vec<String>,
    /// `l1` if it is in this node's memory, and `l2` if it is only in Redis.
    pub tier: String,
    /// It is one id's share of a split search.
    pub part: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DiffRequest {
    pub first: RequestSpec,
    pub second: RequestSpec,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Diff {
    /// Empty if the requests share an entry, or differ only in the ids that their route splits by.
    pub differences: Vec<Difference>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Difference {
    /// Such as `$.meta.requestId`, `parameter sig` or `header accept`.
    pub place: String,
    /// The setting within the route's `cache` that takes it out of the key, if one can.
    pub setting: Option<String>,
    /// What to set that to, or to add to it if it is a list.
    pub value: serde_json::Value,
    /// What to know before using the setting, or why there is none.
    pub note: Option<String>,
}

/// Each filter may list several values, with commas between them.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TailQuery {
    pub route: Option<String>,
    /// An `outcome`, or `hit` for any answer from the cache, or `error` for any of the gateway's own.
    pub outcome: Option<String>,
    /// A code such as 404, or a class such as 5xx.
    pub status: Option<String>,
    /// End after this many lines.
    pub limit: Option<usize>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct History {
    /// About five seconds each. The oldest comes first, and the last ends now.
    pub points: Vec<HistoryPoint>,
}

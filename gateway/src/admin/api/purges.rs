//! Purging, and the record of recent purges.

use std::ops::Not;

use cache_core::key::TenantId;
use cache_core::purge::Update;
use cache_core::url::UrlPurge;
use http::Method;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Call, DurationSpec};

pub const TAGS_ARE_NO_PATTERNS: &str =
    "tags take no patterns, so a `*` in one stands for itself; name each tag, or give a route";

pub fn purge() -> Call<PurgeRequest, PurgeState> {
    Call::new(Method::POST, "/v1/purge", "End entries on every node")
        .unfinished_if(|state: &PurgeState| !state.complete)
        .with_body_like(json!({"tags": ["hotel:6619"], "wait": "2s"}))
}

pub fn list_purges() -> Call<(), PurgeList> {
    Call::new(Method::GET, "/v1/purges", "The latest 100 purges")
}

pub fn show_purge() -> Call<(), PurgeState> {
    Call::new(Method::GET, "/v1/purges/{id}", "One purge's present state")
        .with_parameter_like("price-change-1")
}

/// What to purge. An entry is purged if it matches any one item.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Purge")]
pub struct PurgeRequest {
    /// Cache keys, in hex.
    pub keys: Vec<String>,
    /// Each is a path with its query, for any host, or an absolute URL.
    pub urls: Vec<String>,
    /// URLs in which `*` stands for any text.
    pub patterns: Vec<String>,
    pub tags: Vec<String>,
    pub routes: Vec<String>,
    pub tenants: Vec<String>,
    pub all: bool,
    /// Marks entries stale instead of removing them.
    pub soft: bool,
    /// How long to wait for every node: a duration such as 2s, or a number of seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wait: Option<DurationSpec>,

    // Nodes make these three themselves. They are accepted so that a listed purge can be repeated.
    #[serde(skip_serializing)]
    #[schemars(skip)]
    pub tenant_ids: Vec<TenantId>,
    #[serde(skip_serializing)]
    #[schemars(skip)]
    pub updates: Vec<Update>,
    #[serde(skip_serializing)]
    #[schemars(skip)]
    pub resources: Vec<UrlPurge>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct PurgeList {
    /// The newest comes first.
    pub purges: Vec<PurgeState>,
}

/// A purge, and how far it has got.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct PurgeState {
    pub id: String,
    /// The node or other producer that made it.
    pub by: Option<String>,
    pub trace_id: Option<String>,
    /// Failed attempts to publish it.
    pub retries: u32,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub urls: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub patterns: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub routes: Vec<String>,
    /// Digests of the tenants' names, since a name may be an API key.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tenant_ids: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub updates: Vec<PushedVersion>,
    /// URLs whose GET entries were outdated by an unsafe request, such as a PUT.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub resources: Vec<String>,
    #[serde(skip_serializing_if = "Not::not")]
    pub all: bool,
    #[serde(skip_serializing_if = "Not::not")]
    pub soft: bool,
    pub at: String,
    /// It is in the purge log in Redis, and no longer only in this node's outbox.
    pub published: bool,
    /// No node serves what it covers any more.
    pub complete: bool,
    /// The nodes that have applied it.
    pub acked: Vec<String>,
    /// The nodes that have yet to apply it.
    pub pending: Vec<String>,
    /// Set if the purge may not do what was meant.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

/// A pushed entry or deletion, which purges every older version of its key.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct PushedVersion {
    pub route: String,
    pub key: String,
    pub version: u64,
}

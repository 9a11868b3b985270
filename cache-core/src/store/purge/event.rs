//! A purge, and its form in the stream, which producers in any language write too.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::message::tenant::{Tenant, TenantId};
use crate::message::url::{UrlPattern, UrlPurge};
use crate::policy::key::Key;

/// An event without the `v` field is of this version.
const VERSION: &str = "1";

const MAX_NOTE: usize = 128;

/// What to purge: an entry that matches any one item goes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Purge {
    /// Cache keys.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<Key>,
    /// URLs, each with every method, body, tenant and variant.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub urls: Vec<UrlPurge>,
    /// URLs with `*`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub patterns: Vec<UrlPattern>,
    /// Values of `Surrogate-Key` or `Cache-Tag`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<String>,
    /// Names of routes.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub routes: Vec<String>,
    /// A tenant's name may be an API key, so it is replaced by its id before it is kept anywhere.
    #[serde(skip_serializing)]
    pub tenants: Vec<String>,
    /// Digests of tenants' names.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tenant_ids: Vec<TenantId>,
    /// Pushes, each of which ends the older copies of its key.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub updates: Vec<Update>,
    /// URLs whose GET entries an unsafe request has outdated.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub resources: Vec<UrlPurge>,
    /// Every entry.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub all: bool,
    /// Marks entries stale instead of ending them.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub soft: bool,
}

/// A pushed entry or tombstone, which ends every older copy of its key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Update {
    /// The route that it was pushed to.
    pub route: String,
    /// The entry's key.
    pub key: Key,
    /// Copies of this version or a later one are spared.
    pub version: u64,
}

impl Purge {
    /// How many things it names.
    pub fn len(&self) -> usize {
        let urls = self.urls.len() + self.patterns.len() + self.resources.len();
        let names = self.tags.len() + self.routes.len() + self.tenants.len();
        let digests = self.keys.len() + self.tenant_ids.len() + self.updates.len();
        urls + names + digests + usize::from(self.all)
    }

    /// Whether it names nothing.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn without_tenant_names(mut self) -> Self {
        self.tenant_ids.extend(self.tenants.drain(..).map(|name| Tenant::named(&name).id()));
        self
    }
}

/// A purge with its audit trail.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Event {
    /// Unique to the purge, so that a repeat is skipped.
    pub id: String,
    /// Who asked for it.
    pub by: Option<String>,
    /// The trace of the request that asked for it.
    pub trace_id: Option<String>,
    /// Failed attempts to publish it.
    pub retries: u32,
    /// What it covers.
    #[serde(flatten)]
    pub purge: Purge,
}

pub(super) type Fields = Vec<(String, String)>;

/// Why an entry of the stream is no purge that this node can read.
#[derive(Debug, thiserror::Error)]
pub(super) enum Malformed {
    #[error("it is of a later version")]
    LaterVersion,
    #[error("it names nothing to purge")]
    Empty,
    #[error("it is not UTF-8")]
    Binary,
    #[error("{0}")]
    Field(#[from] serde_json::Error),
}

impl Event {
    /// A purge with a new id.
    pub fn new(purge: Purge, by: Option<String>, trace_id: Option<String>) -> Self {
        let id = format!("{:032x}", fastrand::u128(..));
        Self { id, by, trace_id, retries: 0, purge: purge.without_tenant_names() }
    }

    /// Its form in the stream and in the outbox.
    pub(super) fn to_fields(&self) -> Fields {
        let mut fields = vec![("v".to_owned(), VERSION.to_owned())];
        if let Ok(Value::Object(members)) = serde_json::to_value(self) {
            fields.extend(members.into_iter().filter_map(|(name, value)| match value {
                Value::Null => None,
                Value::String(text) => Some((name, text)),
                other => Some((name, other.to_string())),
            }));
        }
        fields
    }

    /// Reads an event. It gets `id` if the fields hold none, and unknown fields are ignored.
    pub(super) fn from_fields(id: String, fields: Fields) -> Result<Self, Malformed> {
        let mut event = Self { id, by: None, trace_id: None, retries: 0, purge: Purge::default() };
        let mut lists = serde_json::Map::new();
        let (mut all, mut soft) = (false, false);
        for (name, text) in fields {
            let note = || text.chars().take(MAX_NOTE).collect();
            let flag = || match text.to_ascii_lowercase().as_str() {
                "1" => Ok(true),
                "0" => Ok(false),
                other => serde_json::from_str(other),
            };
            match name.as_str() {
                "v" if text != VERSION => return Err(Malformed::LaterVersion),
                "id" => event.id = note(),
                "by" => event.by = Some(note()),
                "trace_id" => event.trace_id = Some(note()),
                "retries" => event.retries = text.parse().unwrap_or(0),
                "all" => all = flag()?,
                "soft" => soft = flag()?,
                "keys" | "urls" | "patterns" | "tags" | "routes" | "tenants" | "tenant_ids"
                | "updates" | "resources" => {
                    let items = if text.trim_start().starts_with('[') {
                        serde_json::from_str(&text)?
                    } else {
                        vec![Value::String(text)]
                    };
                    if let Value::Array(list) = lists.entry(name).or_insert(Value::Array(vec![])) {
                        list.extend(items);
                    }
                }
                _ => {}
            }
        }
        event.purge = Purge { all, soft, ..serde_json::from_value(lists.into())? };
        event.purge = event.purge.without_tenant_names();
        if event.purge.is_empty() { Err(Malformed::Empty) } else { Ok(event) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(fields: &[(&str, &str)]) -> Result<Event, Malformed> {
        let fields = fields.iter().map(|&(name, value)| (name.into(), value.into())).collect();
        Event::from_fields("5-0".into(), fields)
    }

    #[test]
    fn version_1_reads_and_writes_as_it_always_has() {
        let key = "ab".repeat(32);
        let (keys, tenant_ids) = (format!(r#"["{key}"]"#), format!(r#"["{}"]"#, "cd".repeat(16)));
        let updates = format!(r#"[{{"key":"{key}","route":"search","version":7}}]"#);
        let golden = [
            ("v", "1"),
            ("all", "true"),
            ("by", "inventory"),
            ("id", "p1"),
            ("keys", &keys),
            ("patterns", r#"["/hotels/*"]"#),
            ("resources", r#"["/cart"]"#),
            ("retries", "2"),
            ("routes", r#"["search"]"#),
            ("soft", "true"),
            ("tags", r#"["hotel:6619"]"#),
            ("tenant_ids", &tenant_ids),
            ("trace_id", "0af7651916cd43dd8448eb211c80319c"),
            ("updates", &updates),
            ("urls", r#"["http://a.example/x?b=1"]"#),
        ];
        let written = read(&golden).unwrap().to_fields();
        let written: Vec<_> = written.iter().map(|(name, value)| (&**name, &**value)).collect();
        assert_eq!(written, golden);
    }

    #[test]
    fn a_producer_may_write_plain_and_repeated_fields() {
        let event = read(&[("tags", "a"), ("tags", r#"["b"]"#), ("shop", "7")]).unwrap();
        assert_eq!((&*event.id, event.purge.tags), ("5-0", vec!["a".into(), "b".into()]));
    }

    #[test]
    fn a_tenants_name_is_not_kept() {
        let event = read(&[("tenants", "secret-key")]).unwrap();
        assert_eq!(event.purge.tenant_ids, [Tenant::named("secret-key").id()]);
        assert!(!format!("{event:?}").contains("secret-key"));
    }

    #[test]
    fn nonsense_is_refused() {
        for field in [("tag", "a"), ("tags", "[a"), ("keys", "zz"), ("all", "perhaps")] {
            assert!(read(&[field]).is_err(), "{field:?}");
        }
    }
}

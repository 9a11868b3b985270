//! Whose request it is.

use std::sync::Arc;

use minibar_config as config;

use crate::digest::digest;
use crate::document::Reader;
use crate::request::RequestRef;
use crate::url::query_values;

digest!(TenantId, 16);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tenant {
    id: TenantId,
    label: Arc<str>,
}

impl Tenant {
    pub fn named(name: &str) -> Self {
        Self {
            id: TenantId::of(name.as_bytes()),
            label: name[..name.floor_char_boundary(100)].into(),
        }
    }

    pub fn id(&self) -> TenantId {
        self.id
    }

    /// Its name, or its id if the name is a credential.
    pub fn label(&self) -> &Arc<str> {
        &self.label
    }

    /// `None` unless the request names exactly one.
    pub(super) fn of(
        rule: &config::Tenant,
        request: RequestRef<'_>,
        reader: &Reader,
    ) -> Option<Self> {
        let values: Vec<_> = if let Some(name) = &rule.header {
            let values = request.headers.get_all(&name.0).iter();
            values.map(|value| value.to_str().ok().map(str::to_owned)).collect::<Option<_>>()?
        } else if let Some(name) = &rule.query {
            query_values(request.target.query, name).collect()
        } else {
            reader.texts(rule.body.as_ref()?, request).ok()?
        };
        let [value] = &values[..] else { return None };
        let name = match &rule.pattern {
            None => value,
            Some(pattern) => {
                let mut matches = pattern.0.captures_iter(value);
                let only = matches.next().filter(|_| matches.next().is_none())?;
                only.get(1).or(only.get(0))?.as_str()
            }
        };
        let mut tenant = Self::named(name);
        let source = rule.header.as_ref().map(|name| name.0.to_string()).or(rule.query.clone());
        let source = source.or(rule.body.as_ref().map(ToString::to_string))?;
        if config::is_credential_header(&source) || config::is_credential_name(&source) {
            tenant.label = tenant.id.to_string().into();
        }
        (!name.is_empty() && !name.contains('\u{fffd}')).then_some(tenant)
    }
}

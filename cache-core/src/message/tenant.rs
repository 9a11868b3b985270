//! Whose request it is.

use std::sync::Arc;

use crate::runtime::digest::digest;

digest!(
    /// A digest of a tenant's name, which may be an API key.
    TenantId,
    16
);

/// A caller, or a group of callers, whose entries and quotas are kept apart from all others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tenant {
    id: TenantId,
    label: Arc<str>,
}

impl Tenant {
    /// A tenant whose name may be shown.
    pub fn named(name: &str) -> Self {
        let label = name[..name.floor_char_boundary(100)].into();
        Self { id: TenantId::of(name.as_bytes()), label }
    }

    /// A tenant whose name is a credential, and so is not kept.
    pub(crate) fn secret(name: &str) -> Self {
        let id = TenantId::of(name.as_bytes());
        Self { id, label: id.to_string().into() }
    }

    /// What stands for it in keys and purges.
    pub fn id(&self) -> TenantId {
        self.id
    }

    /// Its name, or its id if the name is a credential.
    pub fn label(&self) -> &Arc<str> {
        &self.label
    }
}

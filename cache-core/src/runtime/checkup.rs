//! What `minibar doctor` finds when it tries something.

/// The result of one check.
#[doc(hidden)]
pub struct Finding {
    pub severity: Severity,
    /// What was checked, such as `login`.
    pub topic: &'static str,
    /// What was seen. For a fault, also how to mend it.
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum Severity {
    Ok,
    /// A node would work, but not as well as it could.
    Warning,
    Failure,
}

impl Finding {
    pub fn ok(topic: &'static str, text: impl Into<String>) -> Self {
        Self { severity: Severity::Ok, topic, text: text.into() }
    }

    pub fn warning(topic: &'static str, text: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, topic, text: text.into() }
    }

    pub fn failure(topic: &'static str, text: impl Into<String>) -> Self {
        Self { severity: Severity::Failure, topic, text: text.into() }
    }
}

//! What a reply says of itself without any setting: that it failed, or that a page follows.

use http::{HeaderMap, header};

use crate::message::document::{Kind, NodeId, Tree};

/// How deep in a reply an error is looked for.
const DEEPEST: usize = 4;

/// What is taken for the report of an error. The less else a reply has to show, the more is.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Suspicion {
    /// It has items.
    Low,
    /// It has none, so it would be taken for "sold out".
    High,
    /// It does not even have their list.
    Highest,
}

/// Whether the top levels of a reply report an error, outside the nodes that are `skipped`.
pub(super) fn reports_error(
    tree: &Tree<'_>,
    root: NodeId,
    skipped: &impl Fn(NodeId) -> bool,
    suspicion: Suspicion,
) -> bool {
    let mut level = vec![root];
    (0..DEEPEST).any(|_| {
        level = level.iter().flat_map(|id| tree.children(*id)).filter(|id| !skipped(*id)).collect();
        level.iter().any(|id| is_error(tree, *id, suspicion))
    })
}

fn is_error(tree: &Tree<'_>, id: NodeId, suspicion: Suspicion) -> bool {
    let name = tree.name(id).to_ascii_lowercase();
    let text = || tree.text(id).trim().to_ascii_lowercase();
    let is_set =
        || !tree.is_empty(id) && !matches!(&*text(), "false" | "0" | "ok" | "none" | "success");
    match &*name {
        // An element says so by being there.
        "error" | "fault" => tree.kind(id) == Kind::Element || is_set(),
        "errors" => is_set(),
        "success" | "ok" => text() == "false",
        "status" => ["error", "fail", "timeout"].iter().any(|word| text().starts_with(word)),
        "message" | "msg" | "exception" => suspicion == Suspicion::Highest && is_set(),
        _ => suspicion >= Suspicion::High && name.starts_with("error") && is_set(),
    }
}

/// Whether `Link` points to a next page (RFC 8288).
pub(super) fn links_to_next_page(headers: &HeaderMap) -> bool {
    let is_next = |parameter: &str| {
        parameter.split_once('=').is_some_and(|(name, value)| {
            let mut relations = value.split(['"', ' ', ',']);
            name.trim().eq_ignore_ascii_case("rel")
                && relations.any(|it| it.eq_ignore_ascii_case("next"))
        })
    };
    let mut lines =
        headers.get_all(header::LINK).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
    lines.any(|line| line.split(';').any(is_next))
}

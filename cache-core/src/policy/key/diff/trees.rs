//! The paths at which the documents of two requests differ, as far as they count in the key.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use super::{MAX_DIFFERENCES, reordered_by, sorted};
use crate::message::document::{Kind, NodeId, ParsedRequest, Role, Roles, Tree};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mismatch {
    /// The value differs, or only one request has it.
    Value,
    /// A list has the same items in another order. With a separator, it is within one value.
    Order(Option<&'static str>),
    /// A list has other items.
    Items,
}

/// One request's tree, with a digest of what counts in each node.
pub(super) struct Side<'a> {
    tree: &'a Tree<'a>,
    roots: Vec<NodeId>,
    roles: Roles<'a>,
    digests: Vec<u64>,
}

/// The members, attributes and child elements of a node, by their step in a path.
type Children = BTreeMap<String, Vec<NodeId>>;

impl<'a> Side<'a> {
    /// `None` if the memory is lacking.
    pub fn new(request: &'a ParsedRequest<'a>, roles: Roles<'a>) -> Option<Self> {
        let (tree, count) = (&request.tree, request.tree.len() as usize);
        tree.scratch.take(count * size_of::<u64>()).ok()?;
        let mut side = Self { tree, roots: request.root_nodes(), roles, digests: vec![0; count] };
        // A node's children come after it, so their digests are ready.
        for id in (0..tree.len()).rev() {
            side.digests[id as usize] = side.digest(id);
        }
        Some(side)
    }

    fn digest(&self, id: NodeId) -> u64 {
        let mut hasher = DefaultHasher::new();
        (self.tree.kind(id) as u8, self.text(id)).hash(&mut hasher);
        for (step, nodes) in self.children(id) {
            let digests = nodes.iter().map(|node| self.digests[*node as usize]);
            let is_set = self.is_set(id, &nodes);
            (step, if is_set { sorted(digests) } else { digests.collect() }).hash(&mut hasher);
        }
        hasher.finish()
    }

    fn is_set(&self, parent: NodeId, items: &[NodeId]) -> bool {
        let marked =
            if self.tree.kind(parent) == Kind::Array { Some(&parent) } else { items.first() };
        marked.is_some_and(|id| self.roles.of(*id) == Role::Unordered)
    }

    /// The node's own text, as far as it counts.
    fn text(&self, id: NodeId) -> String {
        if self.tree.is_host(id) || matches!(self.roles.of(id), Role::Blank | Role::Ignored) {
            return String::new();
        }
        let text = self.tree.text(id);
        match self.roles.separator_of(id) {
            Some(separator) => sorted(text.split(separator)).join(separator),
            None => text.into(),
        }
    }

    fn children(&self, parent: NodeId) -> Children {
        let mut children = Children::new();
        for id in self.tree.children(parent).filter(|id| self.roles.of(*id) != Role::Ignored) {
            let name = self.tree.name(id);
            let is_word = name.starts_with(|c: char| !c.is_ascii_digit())
                && name.chars().all(|c| c.is_alphanumeric() || c == '_');
            let step = match (self.tree.kind(parent), self.tree.kind(id)) {
                (_, Kind::Attribute) => format!("/@{name}"),
                (_, Kind::Element) => format!("/{name}"),
                // The root of an embedded JSON document.
                _ if self.tree.is_host(parent) => String::new(),
                (Kind::Array, _) => "[*]".to_owned(),
                _ if is_word => format!(".{name}"),
                _ => format!("[{}]", serde_json::Value::from(name)),
            };
            children.entry(step).or_default().push(id);
        }
        children
    }

    /// The path of a document's root.
    fn root_path(&self, root: NodeId) -> String {
        match self.tree.kind(root) {
            Kind::Element => format!("/{}", self.tree.name(root)),
            _ => "$".to_owned(),
        }
    }
}

struct Comparison<'a> {
    first: &'a Side<'a>,
    second: &'a Side<'a>,
    found: BTreeSet<(String, Mismatch)>,
}

/// Each path is a selector, and stands for all the items of any list on its way.
pub(super) fn compare(first: &Side<'_>, second: &Side<'_>) -> BTreeSet<(String, Mismatch)> {
    let mut comparison = Comparison { first, second, found: BTreeSet::new() };
    for (&a, &b) in first.roots.iter().zip(&second.roots) {
        if first.root_path(a) == second.root_path(b) {
            comparison.nodes(a, b, &first.root_path(a));
        }
    }
    comparison.found
}

impl Comparison<'_> {
    fn note(&mut self, path: &str, how: Mismatch) {
        if self.found.len() < MAX_DIFFERENCES {
            self.found.insert((path.to_owned(), how));
        }
    }

    fn nodes(&mut self, a: NodeId, b: NodeId, path: &str) {
        let Self { first, second, .. } = *self;
        if first.digests[a as usize] == second.digests[b as usize] {
            return;
        } else if first.tree.kind(a) != second.tree.kind(b) {
            return self.note(path, Mismatch::Value);
        }
        let (own, other) = (first.text(a), second.text(b));
        if own != other {
            let separator = reordered_by(&own, &other);
            self.note(path, separator.map_or(Mismatch::Value, |_| Mismatch::Order(separator)));
        }
        let (own, other) = (first.children(a), second.children(b));
        for step in own.keys().chain(other.keys()).collect::<BTreeSet<_>>() {
            let [own, other] = [&own, &other].map(|all| all.get(step).map_or(&[][..], |it| it));
            // An embedded document of the other format is found from its own root.
            let item_path = match (path.starts_with('$'), step.chars().next()) {
                (true, Some('/')) => step.clone(),
                (false, None) => "$".to_owned(),
                _ => format!("{path}{step}"),
            };
            match (own, other) {
                _ if step == "[*]" => {
                    self.lists([own, other], first.is_set(a, own), path, &item_path)
                }
                ([a], [b]) => self.nodes(*a, *b, &item_path),
                ([], [_]) | ([_], []) => self.note(&item_path, Mismatch::Value),
                _ => self.lists([own, other], first.is_set(a, own), &item_path, &item_path),
            }
        }
    }

    fn lists(&mut self, lists: [&[NodeId]; 2], is_set: bool, path: &str, item_path: &str) {
        let sides = [(self.first, lists[0]), (self.second, lists[1])];
        let [own, other] = sides.map(|(side, items)| -> Vec<_> {
            items.iter().map(|id| (side.digests[*id as usize], *id)).collect()
        });
        let digests = |items: &[(u64, NodeId)]| -> Vec<_> { items.iter().map(|it| it.0).collect() };
        let sets = [&own, &other].map(|items| sorted(digests(items).into_iter()));
        let has_parts = |(_, id): &(u64, NodeId)| !self.first.tree.descendants(*id).is_empty();
        if sets[0] == sets[1] {
            if !is_set && digests(&own) != digests(&other) {
                self.note(path, Mismatch::Order(None));
            }
        } else if own.len() != other.len() || !own.iter().all(has_parts) {
            self.note(path, Mismatch::Items);
        } else {
            // In a set, an item that both have is no partner for another.
            let stays = |item: &&(u64, NodeId), of_other: &[u64]| {
                !is_set || of_other.binary_search(&item.0).is_err()
            };
            let own = own.iter().filter(|item| stays(item, &sets[1]));
            let pairs = own.zip(other.iter().filter(|item| stays(item, &sets[0])));
            pairs.for_each(|((_, a), (_, b))| self.nodes(*a, *b, item_path));
        }
    }
}

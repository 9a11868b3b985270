//! Where nodes stand in the text of a body, for cutting it up without losing a digit or a prefix.

use std::ops::Range;

use encoding_rs::Encoding;

use super::tree::{NodeId, Origin, Tree, flag};
use super::xml::Cursor;
use super::{Format, Kind};

/// A body that is one document, and no multipart.
#[derive(Clone, Copy)]
pub(crate) struct BodyText<'t> {
    pub tree: &'t Tree<'t>,
    pub root: NodeId,
    pub text: &'t str,
    /// What the text was decoded from.
    pub encoding: &'static Encoding,
    base: u32,
}

impl<'t> BodyText<'t> {
    /// `None` unless the document at `root` is the whole of a body of `body_len` bytes.
    pub fn of(tree: &'t Tree<'t>, root: NodeId, body_len: usize) -> Option<Self> {
        const LONGEST_BYTE_ORDER_MARK: usize = 3;
        let source = tree.source_at(tree.nodes.get(root as usize)?.start);
        let Origin::Body(placement) = source.origin else { return None };
        let is_whole = placement.start <= LONGEST_BYTE_ORDER_MARK && placement.end == body_len;
        let (text, encoding, base) = (&*source.text, placement.encoding, source.base);
        is_whole.then_some(Self { tree, root, text, encoding, base })
    }

    pub fn format(&self) -> Format {
        self.tree.node(self.root).format()
    }

    /// Whether a node is of this document, and not of one embedded in it or elsewhere.
    pub fn has(&self, id: NodeId) -> bool {
        self.tree.source_at(self.tree.node(id).start).base == self.base
    }

    fn local(&self, range: Range<u32>) -> Range<usize> {
        (range.start - self.base) as usize..(range.end - self.base) as usize
    }

    /// A JSON value with any quotes, an attribute's value without them, or an element's content.
    pub fn value(&self, id: NodeId) -> Range<usize> {
        self.local(self.tree.node(id).start..self.tree.node(id).end)
    }

    /// The text of a value without any quotes, if it is written just as it reads.
    pub fn verbatim(&self, id: NodeId) -> Option<Range<usize>> {
        let node = self.tree.node(id);
        let is_text = matches!(node.kind, Kind::String | Kind::Attribute | Kind::Element);
        (is_text && !node.has(flag::ESCAPED | flag::HAS_PARTS))
            .then(|| self.local(node.content().0))
    }

    /// A member with its name, an attribute with its name and quotes, or an element with its tags.
    pub fn whole(&self, id: NodeId) -> Range<usize> {
        let node = self.tree.node(id);
        self.local(match node.kind {
            Kind::Element => self.tree.whole_element(id),
            Kind::Attribute => {
                let prefix = self.tree.prefix(id).map_or(0, |prefix| prefix.len() as u32 + 1);
                node.name_start - prefix..node.end + 1
            }
            // An item or a root has no name, and its `name_start` is that of the text.
            _ if node.name_start == self.base => node.start..node.end,
            _ => node.name_start - 1..node.end,
        })
    }

    /// The nodes from the root down to the parent of `id`.
    pub fn ancestors(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        let tree = self.tree;
        let towards = move |at: &NodeId| {
            tree.children(*at).find(|child| tree.descendants(*child).contains(&id))
        };
        std::iter::successors(Some(self.root).filter(|root| *root != id), towards)
    }

    /// The namespaces that an element inherits, sorted by prefix. The default one has an empty
    /// prefix. Each is as it is written, with its quotes.
    pub fn inherited_namespaces(&self, id: NodeId) -> Vec<(String, String)> {
        let declaring = self.ancestors(id).filter(|at| self.tree.kind(*at) == Kind::Element);
        let declared = declaring.flat_map(|at| declarations(&self.text[self.whole(at)]));
        let innermost: std::collections::BTreeMap<_, _> = declared.collect();
        innermost.into_iter().map(|(prefix, uri)| (prefix.to_owned(), uri.to_owned())).collect()
    }
}

impl Tree<'_> {
    /// Whether an element has both child elements and text of its own.
    pub fn has_text_among_children(&self, id: NodeId) -> bool {
        let node = self.node(id);
        if node.kind != Kind::Element || !node.has(flag::HAS_PARTS) {
            return false;
        }
        let elements = self.children(id).filter(|child| self.kind(*child) == Kind::Element);
        let mut from = node.start;
        let mut wholes = elements
            .map(|child| self.whole_element(child))
            .chain(std::iter::once(node.end..node.end));
        wholes.any(|next| {
            !self.written(std::mem::replace(&mut from, next.end)..next.start).trim().is_empty()
        })
    }
}

/// The length of `<` and the name with which `element` starts.
pub(crate) fn tag_name_end(element: &str) -> usize {
    element.find([' ', '\t', '\n', '\r', '/', '>']).unwrap_or(element.len())
}

/// The prefixes that the start tag of `element` binds, each with its namespace in quotes.
pub(crate) fn declarations(element: &str) -> impl Iterator<Item = (&str, &str)> {
    let mut cursor = Cursor { text: element, at: tag_name_end(element) };
    let attributes = std::iter::from_fn(move || {
        cursor.skip_space();
        cursor.attribute()
    });
    attributes.filter_map(|(name, value)| {
        Some((name.declared_prefix(element)?, &element[value.start - 1..=value.end]))
    })
}

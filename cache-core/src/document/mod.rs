//! JSON and XML bodies as one kind of tree, in which numbers keep every digit and each value
//! knows its place in the text.
//!
//! Parsing is linear and bounded in depth. What is malformed or ambiguous does not parse.

mod body;
mod canonical;
mod json;
mod select;
mod xml;

use std::borrow::Cow;
use std::ops::Range;

pub use self::body::{Format, Text, Unreadable, body_matches, media_type, select_text};

const MAX_DEPTH: usize = 128;

/// Bounds the tree's memory, whatever the body's size.
const MAX_NODES: usize = 2_000_000;

/// The canonical form has room for eight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Object,
    Array,
    String,
    /// A number, `true` or `false`, as written.
    Literal,
    Null,
    Element,
    Attribute,
    /// Text, or a processing instruction, in an element that has other content too.
    Mixed,
}

pub struct Node<'a> {
    pub kind: Kind,
    /// A member's name, or the local name of an element or attribute.
    name: Cow<'a, str>,
    /// For XML: the namespace, and that of each prefix that the value seems to use.
    context: String,
    /// Unescaped. Empty for a node with parts.
    pub text: Cow<'a, str>,
    /// The value as written: with a JSON string's quotes, without an attribute's, and for an empty
    /// element such as `<a/>`, the whole of it.
    pub span: Range<usize>,
    /// The index after its last descendant.
    end: usize,
}

/// The nodes in document order, the root first.
pub struct Document<'a> {
    source: &'a str,
    nodes: Vec<Node<'a>>,
}

impl<'a> Document<'a> {
    pub fn parse(format: Format, source: &'a str) -> Result<Self, Unreadable> {
        let nodes = match format {
            Format::Json => json::parse(source),
            Format::Xml => xml::parse(source),
        };
        Ok(Self { source, nodes: nodes.ok_or(Unreadable)? })
    }

    pub fn node(&self, index: usize) -> &Node<'a> {
        &self.nodes[index]
    }

    pub fn children(&self, parent: usize) -> impl Iterator<Item = usize> {
        let within = move |index: usize| (index < self.nodes[parent].end).then_some(index);
        std::iter::successors(within(parent + 1), move |&child| within(self.nodes[child].end))
    }

    pub fn member(&self, parent: usize, name: &str) -> Option<usize> {
        self.children(parent).find(|&child| self.nodes[child].name == name)
    }

    /// Whether a node is null, blank or without parts.
    pub fn is_empty(&self, index: usize) -> bool {
        self.nodes[index].text.trim().is_empty() && self.children(index).next().is_none()
    }

    /// A node's value, or those of an array's items. `None` stands for one that is no plain value.
    pub fn values(&self, index: usize) -> Vec<Option<&str>> {
        let node = &self.nodes[index];
        let has_parts =
            || self.children(index).any(|part| self.nodes[part].kind != Kind::Attribute);
        match node.kind {
            Kind::Array => self.children(index).flat_map(|item| self.values(item)).collect(),
            Kind::Null => Vec::new(),
            Kind::Element if !has_parts() => vec![Some(node.text.trim())],
            Kind::Object | Kind::Element => vec![None],
            _ => vec![Some(&node.text)],
        }
    }
}

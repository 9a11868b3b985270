//! XML, without its spelling: prefixes, comments, CDATA and the white space between elements.
//!
//! A DTD is refused, so no entity is ever expanded or fetched.

use std::borrow::Cow;
use std::fmt::Write;

use roxmltree::{NS_XML_URI, NodeType, ParsingOptions};

use super::{Kind, MAX_DEPTH, MAX_NODES, Node};

/// The parser takes time quadratic in an element's attributes, and in the namespaces in scope.
const MAX_ATTRIBUTES: usize = 256;

pub(super) fn parse(source: &str) -> Option<Vec<Node<'_>>> {
    within_bounds(source)?;
    let options = ParsingOptions { nodes_limit: MAX_NODES as u32, ..ParsingOptions::default() };
    let tree = roxmltree::Document::parse_with_options(source, options).ok()?;
    if tree.root().children().any(|node| node.is_pi()) {
        return None;
    }
    let mut nodes = Vec::new();
    add_element(source, tree.root_element(), false, &mut nodes);
    Some(nodes)
}

/// Checks, before the recursive parser runs, how deep the text nests and how crowded its tags are.
fn within_bounds(mut rest: &str) -> Option<()> {
    let mut namespaces = vec![0];
    while let Some((_, markup)) = rest.split_once('<') {
        let skipped = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")];
        if let Some((open, close)) = skipped.iter().find(|(open, _)| markup.starts_with(open)) {
            rest = markup[open.len()..].split_once(close)?.1;
            continue;
        }
        let (tag, after) = markup.split_at(tag_length(markup)?);
        let in_scope = namespaces.last()? + tag.matches("xmlns").count();
        if tag.starts_with('/') {
            namespaces.pop();
        } else if !tag.ends_with("/>") {
            namespaces.push(in_scope);
        }
        let crowded = in_scope.max(tag.matches('=').count()) > MAX_ATTRIBUTES;
        rest = (!crowded && namespaces.len() <= MAX_DEPTH).then_some(after)?;
    }
    Some(())
}

/// Up to and with the `>` that is in no attribute's value.
fn tag_length(tag: &str) -> Option<usize> {
    let mut quote = None;
    let end = tag.bytes().position(|byte| {
        match quote {
            Some(open) if open == byte => quote = None,
            None if matches!(byte, b'"' | b'\'') => quote = Some(byte),
            _ => {}
        }
        quote.is_none() && byte == b'>'
    });
    end.map(|end| end + 1)
}

fn add_element<'a>(
    source: &'a str,
    element: roxmltree::Node<'_, 'a>,
    keeps_space: bool,
    nodes: &mut Vec<Node<'a>>,
) {
    let node = |kind, name: &'a str, namespace: Option<&str>, text: String, span, index: usize| {
        // In `xsi:type="a:Room"`, what `a` is bound to is part of the meaning.
        let mut context = namespace.unwrap_or_default().to_owned();
        let prefix = text.trim().split_once(':').map(|(prefix, _)| prefix);
        if prefix.is_some() || (kind == Kind::Attribute && name == "type" && namespace.is_some()) {
            _ = write!(context, "\0{}", element.lookup_namespace_uri(prefix).unwrap_or_default());
        }
        Node { kind, name: Cow::Borrowed(name), context, text: text.into(), span, end: index + 1 }
    };
    let texts = || element.children().filter(|child| child.is_text()).filter_map(|t| t.text());
    let is_leaf = !element.children().any(|child| child.is_element() || child.is_pi());
    let keeps_space =
        element.attribute((NS_XML_URI, "space")).map_or(keeps_space, |v| v == "preserve");
    let is_mixed = keeps_space || texts().any(|text| !text.trim_ascii().is_empty());

    let (index, whole, name) = (nodes.len(), element.range(), element.tag_name());
    let written = &source[whole.clone()];
    let content = tag_length(written).zip(written.rfind('<')).filter(|(from, to)| from <= to);
    let span = content.map_or(whole.clone(), |(from, to)| whole.start + from..whole.start + to);
    let text = if is_leaf { texts().collect() } else { String::new() };
    nodes.push(node(Kind::Element, name.name(), name.namespace(), text, span, index));

    for attribute in element.attributes() {
        let whole = attribute.range();
        let opening = source[whole.clone()].find(['"', '\'']).unwrap_or_default();
        let (span, value) = (whole.start + opening + 1..whole.end - 1, attribute.value().into());
        let (name, namespace) = (attribute.name(), attribute.namespace());
        nodes.push(node(Kind::Attribute, name, namespace, value, span, nodes.len()));
    }
    for child in element.children().filter(|_| !is_leaf) {
        let text = match child.node_type() {
            NodeType::Element => {
                add_element(source, child, keeps_space, nodes);
                continue;
            }
            NodeType::Text if is_mixed => child.text().unwrap_or_default().to_owned(),
            NodeType::PI => format!("\0{}", &source[child.range()]),
            _ => continue,
        };
        nodes.push(node(Kind::Mixed, "", None, text, child.range(), nodes.len()));
    }
    nodes[index].end = nodes.len();
}

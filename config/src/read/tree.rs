//! YAML as a tree that remembers lines. Aliases, merge keys and variables are resolved here.
//!
//! Scalars stay text: the field that takes one decides what it means, so `no`, `010` and `${PORT}`
//! hold no surprises.

use std::cell::Cell;
use std::collections::HashMap;
use std::path::Path;
use std::rc::Rc;

use saphyr_parser::{Event, Parser, ScalarStyle, Tag};

use super::expand::{ExpandError, Sources, expand};
use crate::Diagnostic;

const MAX_DEPTH: usize = 32;

/// Bounds what aliases can multiply a small file into.
const MAX_NODES: usize = 1_000_000;

/// Stands in for a value that comes from a missing variable or file, in a check without secrets.
const UNKNOWN: &str = "unknown";

#[derive(Clone)]
pub(crate) struct Node {
    /// The included file that it is in. `None` for the main file.
    pub included: Option<Rc<Path>>,
    pub line: usize,
    pub field: String,
    pub kind: Kind,
    /// Found faulty, and left out so that the rest can be checked.
    pub dropped: Cell<bool>,
    /// Its text is a stand-in, so nothing that rests on it is reported.
    pub is_unknown: bool,
    /// What is wrong with its YAML tag. It is reported once the node has a name.
    tag_mistake: Option<String>,
}

/// What reading has to say so far.
#[derive(Default)]
pub(crate) struct Findings {
    pub mistakes: Vec<Diagnostic>,
    pub warnings: Vec<Diagnostic>,
    /// The values of variables and files that look like secrets.
    pub secrets: Vec<String>,
}

#[derive(Clone)]
pub(crate) enum Kind {
    Null,
    Text(String),
    List(Vec<Node>),
    Map(Vec<(String, Node)>),
}

impl Node {
    pub fn new(line: usize, kind: Kind) -> Self {
        let (included, field, dropped, is_unknown, tag_mistake) = <_>::default();
        Self { included, line, field, kind, dropped, is_unknown, tag_mistake }
    }

    pub fn says(&self, message: impl Into<String>) -> Diagnostic {
        Diagnostic {
            included: self.included.as_deref().map(Path::to_owned),
            line: Some(self.line),
            field: self.field.clone(),
            message: message.into(),
        }
    }

    /// Its items, where one value serves as a list of one.
    pub fn items(&self) -> &[Self] {
        match &self.kind {
            Kind::List(items) => items,
            Kind::Null => &[],
            Kind::Text(_) | Kind::Map(_) => std::slice::from_ref(self),
        }
    }

    pub fn children(&self) -> Vec<&Self> {
        match &self.kind {
            Kind::List(items) => items.iter().collect(),
            Kind::Map(members) => members.iter().map(|(_, value)| value).collect(),
            Kind::Null | Kind::Text(_) => Vec::new(),
        }
    }

    pub fn member(&self, name: &str) -> Option<&Self> {
        let Kind::Map(members) = &self.kind else { return None };
        members.iter().find(|(key, _)| key == name).map(|(_, value)| value)
    }

    /// Whether this or anything in it was left out, or is unknown.
    pub fn is_damaged(&self) -> bool {
        self.dropped.get() || self.is_unknown || self.children().into_iter().any(Self::is_damaged)
    }

    /// How many stand-ins it holds. Each may cost a pass, as a mistake does.
    pub fn unknowns(&self) -> usize {
        self.children().into_iter().map(Self::unknowns).sum::<usize>()
            + usize::from(self.is_unknown)
    }

    /// The number of nodes and the depth.
    fn measure(&self) -> (usize, usize) {
        let children = self.children().into_iter().map(Self::measure);
        children.fold((1, 1), |all, child| (all.0 + child.0, all.1.max(child.1 + 1)))
    }

    /// Names every node and expands its variables.
    fn resolve(&mut self, field: String, sources: Sources<'_>, findings: &mut Findings) {
        (self.field, self.included) = (field, sources.included.cloned());
        if let Some(message) = self.tag_mistake.take() {
            self.dropped.set(true);
            return findings.mistakes.push(self.says(message));
        }
        match &mut self.kind {
            Kind::Null => {}
            Kind::Text(text) => match expand(text, sources, &mut findings.secrets) {
                Ok(expanded) => *text = expanded,
                Err(missing @ ExpandError::Missing(_)) if sources.may_lack_secrets => {
                    (*text, self.is_unknown) = (UNKNOWN.to_owned(), true);
                    findings.warnings.push(self.says(format!("is not checked, since {missing}")));
                }
                Err(error) => {
                    self.dropped.set(true);
                    findings.mistakes.push(self.says(error.to_string()));
                }
            },
            Kind::List(items) => {
                for (index, item) in items.iter_mut().enumerate() {
                    item.resolve(format!("{}[{index}]", self.field), sources, findings);
                }
            }
            Kind::Map(members) => {
                let dot = if self.field.is_empty() { "" } else { "." };
                // As in Compose files, these only hold anchors.
                members.retain(|(key, _)| !(dot.is_empty() && key.starts_with("x-")));
                let mut lines = HashMap::new();
                for (key, value) in members {
                    value.resolve(format!("{}{dot}{key}", self.field), sources, findings);
                    if let Some(first) = lines.insert(key.clone(), value.line) {
                        value.dropped.set(true);
                        let message = format!("is already set on line {first}");
                        findings.mistakes.push(value.says(message));
                    }
                }
            }
        }
    }
}

pub(crate) fn parse(
    yaml: &str,
    sources: Sources<'_>,
    findings: &mut Findings,
) -> Result<Node, Diagnostic> {
    let mut root = build(&yaml.replace("\r\n", "\n").replace('\r', "\n")).map_err(|syntax| {
        Diagnostic { included: sources.included.map(|file| file.to_path_buf()), ..syntax }
    })?;
    root.resolve(String::new(), sources, findings);
    Ok(root)
}

fn build(yaml: &str) -> Result<Node, Diagnostic> {
    let at = |line, message: &str| Node::new(line, Kind::Null).says(message);
    let yaml = &shield_variables(yaml);
    // The lists and maps that have begun, each with its anchor and its items so far.
    let mut open: Vec<(Node, usize, Vec<Node>)> = Vec::new();
    let (mut anchors, mut root, mut nodes) = (HashMap::<usize, Node>::new(), None, 0);
    for event in Parser::new_from_str(yaml) {
        let (event, span) = event.map_err(|error| {
            let line = error.marker().line();
            // The parser stumbles up to a line after a space that only looks like one.
            let is_odd = |c: char| c.is_whitespace() && !c.is_ascii();
            let mut near = (1..).zip(yaml.lines()).skip(line.saturating_sub(2)).take(2);
            match near.find(|(_, text)| text.contains(is_odd)) {
                Some((line, _)) => {
                    at(line, "not valid YAML: it has a no-break or wide space; type a plain one")
                }
                None => at(line, &format!("not valid YAML: {}", error.info())),
            }
        })?;
        let line = span.start.line();
        let (node, anchor) = match event {
            Event::Scalar(text, style, anchor, tag) => {
                let is_string = tag.as_ref().is_some_and(|tag| tag.suffix == "str");
                let null = style == ScalarStyle::Plain
                    && !is_string
                    && matches!(&*text, "" | "~" | "null");
                let kind = if null { Kind::Null } else { Kind::Text(unshield(&text)) };
                let tag_mistake = tag.and_then(|tag| check_tag(&tag, !text.is_empty()));
                (Node { tag_mistake, ..Node::new(line, kind) }, anchor)
            }
            Event::Alias(anchor) => {
                let node = anchors.get(&anchor).ok_or_else(|| at(line, "an alias of itself"))?;
                let (size, depth) = node.measure();
                nodes += size;
                if nodes > MAX_NODES || open.len() + depth > MAX_DEPTH {
                    return Err(at(line, "aliases expand too far"));
                }
                (node.clone(), 0)
            }
            Event::SequenceStart(anchor, tag) | Event::MappingStart(anchor, tag) => {
                if open.len() == MAX_DEPTH {
                    return Err(at(line, "nested too deeply"));
                }
                let tag_mistake = tag.and_then(|tag| check_tag(&tag, true));
                open.push((
                    Node { tag_mistake, ..Node::new(line, Kind::Null) },
                    anchor,
                    Vec::new(),
                ));
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let Some((begun, anchor, items)) = open.pop() else { continue };
                let kind =
                    if event == Event::MappingEnd { pair(items)? } else { Kind::List(items) };
                (Node { kind, ..begun }, anchor)
            }
            _ => continue,
        };
        if anchor != 0 {
            anchors.insert(anchor, node.clone());
        }
        match (open.last_mut(), &root) {
            (Some((_, _, items)), _) => items.push(node),
            (None, None) => root = Some(node),
            (None, Some(_)) if matches!(node.kind, Kind::Null) => {}
            (None, Some(_)) => return Err(at(node.line, "a config is one YAML document")),
        }
    }
    Ok(root.unwrap_or(Node::new(1, Kind::Null)))
}

/// What is wrong with a tag, unless it only names one of YAML's own types. Other programs give
/// tags such as `!include` a meaning, so passing one over would take its argument for the value.
fn check_tag(tag: &Tag, has_value: bool) -> Option<String> {
    const TYPES: [&str; 8] = ["str", "int", "float", "bool", "null", "seq", "map", "merge"];
    let name = match tag.is_yaml_core_schema() {
        true if TYPES.contains(&&*tag.suffix) => return None,
        true => format!("!!{}", tag.suffix),
        false => tag.to_string(),
    };
    // A tag without a value is most likely a password that starts with `!`, so it is not repeated.
    Some(match has_value {
        true => format!(
            "the YAML tag `{name}` is not supported; write ${{file:PATH}} for a file's text, \
             ${{NAME}} for a variable, or `include` for more upstreams and routes"
        ),
        false => "starts with `!`, which YAML reads as a tag; put the value in quotes".to_owned(),
    })
}

/// Turns alternating keys and values into a map, merging `<<`.
fn pair(items: Vec<Node>) -> Result<Kind, Diagnostic> {
    let (mut members, mut merged) = (Vec::new(), Vec::new());
    let mut items = items.into_iter();
    while let Some((key, value)) = items.next().zip(items.next()) {
        let value = Node { line: key.line, ..value };
        match &key.kind {
            _ if key.tag_mistake.is_some() => return Err(key.says("a key cannot have a YAML tag")),
            Kind::Text(name) if name == "<<" => match &value.kind {
                Kind::List(maps) if value.tag_mistake.is_none() => merged.extend_from_slice(maps),
                _ => merged.push(value),
            },
            Kind::Text(name) => members.push((name.clone(), value)),
            _ => return Err(key.says("a key must be plain text")),
        }
    }
    for map in merged {
        if let Some(message) = &map.tag_mistake {
            return Err(map.says(message));
        }
        let Kind::Map(more) = map.kind else { return Err(map.says("`<<` merges only maps")) };
        let own = members.len();
        for (name, value) in more {
            if members[..own].iter().all(|(taken, _)| *taken != name) {
                members.push((name, value));
            }
        }
    }
    Ok(Kind::Map(members))
}

/// Private-use characters that stand in for a variable's braces while YAML is parsed, so that
/// `{url: ${URL}}` needs no quotes.
const SHIELDS: [char; 2] = ['\u{f8f0}', '\u{f8f1}'];

fn shield_variables(yaml: &str) -> String {
    let mut pieces = yaml.split("${");
    let mut shielded = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        shielded += &match piece.split_once('}').filter(|(inside, _)| !inside.contains('\n')) {
            Some((inside, rest)) => format!("${}{inside}{}{rest}", SHIELDS[0], SHIELDS[1]),
            None => format!("${{{piece}"),
        };
    }
    shielded
}

fn unshield(text: &str) -> String {
    text.replace(SHIELDS[0], "{").replace(SHIELDS[1], "}")
}

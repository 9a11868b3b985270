//! YAML as a tree that remembers lines. Aliases, merge keys and variables are resolved here.
//!
//! Scalars stay text: the field that takes one decides what it means, so `no`, `010` and `${PORT}`
//! hold no surprises.

use std::cell::Cell;
use std::collections::HashMap;
use std::io::Read;
use std::path::Path;

use saphyr_parser::{Event, Parser, ScalarStyle};

use crate::Diagnostic;

const MAX_DEPTH: usize = 32;

/// Bounds what aliases can multiply a small file into.
const MAX_NODES: usize = 1_000_000;

pub(crate) type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

/// The most that `${file:PATH}` reads.
const MAX_FILE: u64 = 1 << 20;

/// What `${…}` draws on.
#[derive(Clone, Copy)]
pub(crate) struct Sources<'a> {
    pub variables: Variables<'a>,
    /// The one that relative paths start from.
    pub folder: &'a Path,
}

#[derive(Clone)]
pub(crate) struct Node {
    pub line: usize,
    pub field: String,
    pub kind: Kind,
    /// Found faulty, and left out so that the rest can be checked.
    pub dropped: Cell<bool>,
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
        Self { line, field: String::new(), kind, dropped: Cell::new(false) }
    }

    pub fn says(&self, message: impl Into<String>) -> Diagnostic {
        Diagnostic { line: Some(self.line), field: self.field.clone(), message: message.into() }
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

    /// Whether this or anything in it was left out.
    pub fn is_damaged(&self) -> bool {
        self.dropped.get() || self.children().into_iter().any(Self::is_damaged)
    }

    /// The number of nodes and the depth.
    fn measure(&self) -> (usize, usize) {
        let children = self.children().into_iter().map(Self::measure);
        children.fold((1, 1), |all, child| (all.0 + child.0, all.1.max(child.1 + 1)))
    }

    /// Names every node and expands its variables.
    fn resolve(&mut self, field: String, sources: Sources<'_>, mistakes: &mut Vec<Diagnostic>) {
        self.field = field;
        match &mut self.kind {
            Kind::Null => {}
            Kind::Text(text) => match expand(text, sources) {
                Ok(expanded) => *text = expanded,
                Err(message) => {
                    self.dropped.set(true);
                    mistakes.push(self.says(message));
                }
            },
            Kind::List(items) => {
                for (index, item) in items.iter_mut().enumerate() {
                    item.resolve(format!("{}[{index}]", self.field), sources, mistakes);
                }
            }
            Kind::Map(members) => {
                let dot = if self.field.is_empty() { "" } else { "." };
                // As in Compose files, these only hold anchors.
                members.retain(|(key, _)| !(dot.is_empty() && key.starts_with("x-")));
                let mut lines = HashMap::new();
                for (key, value) in members {
                    value.resolve(format!("{}{dot}{key}", self.field), sources, mistakes);
                    if let Some(first) = lines.insert(key.clone(), value.line) {
                        value.dropped.set(true);
                        mistakes.push(value.says(format!("is already set on line {first}")));
                    }
                }
            }
        }
    }
}

pub(crate) fn parse(
    yaml: &str,
    sources: Sources<'_>,
    mistakes: &mut Vec<Diagnostic>,
) -> Result<Node, Diagnostic> {
    let mut root = build(&yaml.replace("\r\n", "\n").replace('\r', "\n"))?;
    root.resolve(String::new(), sources, mistakes);
    Ok(root)
}

fn build(yaml: &str) -> Result<Node, Diagnostic> {
    let at = |line, message: &str| Node::new(line, Kind::Null).says(message);
    let yaml = &shield_variables(yaml);
    let mut open: Vec<(usize, usize, Vec<Node>)> = Vec::new();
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
            Event::Scalar(text, style, anchor, _) => {
                let null = style == ScalarStyle::Plain && matches!(&*text, "" | "~" | "null");
                let kind = if null { Kind::Null } else { Kind::Text(unshield(&text)) };
                (Node::new(line, kind), anchor)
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
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                if open.len() == MAX_DEPTH {
                    return Err(at(line, "nested too deeply"));
                }
                open.push((line, anchor, Vec::new()));
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let Some((line, anchor, items)) = open.pop() else { continue };
                let kind =
                    if event == Event::MappingEnd { pair(items)? } else { Kind::List(items) };
                (Node::new(line, kind), anchor)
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

/// Turns alternating keys and values into a map, merging `<<`.
fn pair(items: Vec<Node>) -> Result<Kind, Diagnostic> {
    let (mut members, mut merged) = (Vec::new(), Vec::new());
    let mut items = items.into_iter();
    while let Some((key, value)) = items.next().zip(items.next()) {
        match (&key.kind, value.kind) {
            (Kind::Text(name), Kind::List(maps)) if name == "<<" => merged.extend(maps),
            (Kind::Text(name), kind) if name == "<<" => merged.push(Node::new(key.line, kind)),
            (Kind::Text(name), kind) => members.push((name.clone(), Node::new(key.line, kind))),
            _ => return Err(key.says("a key must be plain text")),
        }
    }
    for map in merged {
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

/// Expands `${VAR}` and `${file:PATH}`, either of which may end in `:-default`. `$${` stands for `${`.
fn expand(mut text: &str, sources: Sources<'_>) -> Result<String, String> {
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once("${") {
        expanded += before;
        if before.ends_with('$') {
            expanded.push('{');
            text = after;
            continue;
        }
        let (inside, rest) = after.split_once('}').ok_or("`${` has no closing `}`")?;
        expanded += &match inside.split_once(":-") {
            Some((name, default)) => match sources.get(name) {
                Ok(value) if !value.is_empty() => value,
                Err(unreadable) if sources.has_file(name) => return Err(unreadable),
                _ => default.to_owned(),
            },
            None => sources.get(inside)?,
        };
        text = rest;
    }
    Ok(expanded + text)
}

impl Sources<'_> {
    /// Whether `name` is `file:PATH`, and that file is not known to be absent.
    fn has_file(self, name: &str) -> bool {
        let exists = |path| self.folder.join(path).try_exists().unwrap_or(true);
        name.strip_prefix("file:").is_some_and(exists)
    }

    fn get(self, name: &str) -> Result<String, String> {
        let Some(path) = name.strip_prefix("file:") else {
            return (self.variables)(name).ok_or(format!("the variable {name} is not set"));
        };
        let (path, mut text) = (self.folder.join(path), String::new());
        let file = std::fs::File::open(&path);
        match file.and_then(|file| file.take(MAX_FILE + 1).read_to_string(&mut text)) {
            Err(error) => Err(format!("{} cannot be read: {error}", path.display())),
            Ok(size) if size as u64 > MAX_FILE => Err(format!("{} is over 1MiB", path.display())),
            Ok(_) => {
                let text = text.trim_start_matches('\u{feff}');
                Ok(text.strip_suffix("\r\n").or(text.strip_suffix('\n')).unwrap_or(text).to_owned())
            }
        }
    }
}

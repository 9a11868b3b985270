//! Which of a call's ids the rest of its reply shows. No caller may learn what another asked for.
//!
//! An id such as `2` is in most replies by chance, so a short one counts only where it looks like an
//! id: in a list of ids, under the name that the request gives the list, or in a sentence.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use super::Id;
use crate::message::document::{Kind, NodeId, Tree};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mentions {
    ids: Vec<String>,
    /// They are all of the call's ids, so it repeats the request, and is wrong for any other.
    is_echo: bool,
}

impl Mentions {
    pub(super) fn ids(&self) -> &[String] {
        &self.ids
    }

    /// Whether it is both private and right for a caller who asks for `asked` distinct ids.
    pub(super) fn suits(&self, asked: usize, is_asked: impl Fn(&str) -> bool) -> bool {
        (!self.is_echo || self.ids.len() == asked) && self.ids.iter().all(|id| is_asked(id))
    }

    pub(super) fn is_echo(&self) -> bool {
        self.is_echo
    }

    /// For a reply that says "none". It names ids to say that they are sold out, which holds for
    /// any search that has those ids.
    pub(super) fn of_error(self) -> Self {
        Self { is_echo: false, ..self }
    }

    /// Whether `body`, whose format is unknown, has any of `ids` in it as a word, or a header has.
    pub fn are_in<'a>(ids: impl Iterator<Item = &'a Id>, body: &[u8], headers: &HeaderMap) -> bool {
        let search = IdSearch::new(ids, "");
        let in_header = |(name, value): (&HeaderName, &HeaderValue)| {
            search.are_in_header(name.as_str(), &String::from_utf8_lossy(value.as_bytes()))
        };
        let in_body = search.in_text(&String::from_utf8_lossy(body).replace('\0', ""), true);
        !in_body.is_empty() || headers.iter().any(in_header)
    }
}

/// Looks for the ids of one call.
pub(super) struct IdSearch<'a> {
    ids: HashSet<&'a str>,
    /// What ids hold beside letters and digits, and which therefore ends no word.
    punctuation: HashSet<char>,
    /// The request's name for the list.
    list_name: &'a str,
}

/// One that no count, date or code equals by chance.
fn is_distinctive(id: &str) -> bool {
    let is_mixed = id.contains(char::is_alphabetic) && id.contains(char::is_numeric);
    id.len() >= if is_mixed { 4 } else { 6 }
}

/// A name such as `hotelCode` or `property_ids`.
fn names_a_hotel(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let name = name.trim_end_matches('s');
    ["hotel", "propert"].iter().any(|word| name.contains(word))
        && ["id", "code", "hotel"].iter().any(|end| name.ends_with(end))
}

fn is_sentence(text: &str) -> bool {
    text.contains(' ')
        && text.as_bytes().windows(4).any(|four| four.iter().all(u8::is_ascii_alphabetic))
}

impl<'a> IdSearch<'a> {
    pub fn new(ids: impl Iterator<Item = &'a Id>, list_name: &'a str) -> Self {
        let ids: HashSet<_> = ids.map(|id| &*id.text).collect();
        let punctuation = ids.iter().flat_map(|id| id.chars()).filter(|c| !c.is_alphanumeric());
        Self { punctuation: punctuation.collect(), ids, list_name }
    }

    pub fn exact(&self, text: &str) -> Option<&'a str> {
        self.ids.get(text.trim()).copied()
    }

    fn for_each_in(&self, text: &str, mut each: impl FnMut(&'a str)) {
        let text = percent_decode_str(text).decode_utf8_lossy();
        let words = text.split(|c: char| !c.is_alphanumeric() && !self.punctuation.contains(&c));
        // A word may also end at punctuation that some id has in it, such as a full stop.
        let trimmed =
            words.flat_map(|word| [word, word.trim_matches(|c: char| !c.is_alphanumeric())]);
        trimmed.chain([&*text]).filter_map(|word| self.exact(word)).for_each(&mut each);
    }

    /// The ids that a text shows, as far as it tells by itself.
    pub fn in_text(&self, text: &str, is_error: bool) -> BTreeSet<&'a str> {
        let mut found = BTreeSet::new();
        self.for_each_in(text, |id| _ = found.insert(id));
        let is_named = !self.list_name.is_empty() && text.contains(self.list_name);
        let is_whole_list = found.len() == self.ids.len() && found.len() > 2;
        let is_list =
            || found.len() > 1 && text.split([',', ';', '|']).all(|it| self.exact(it).is_some());
        if !(is_error || is_named || is_whole_list || is_list() || is_sentence(text)) {
            found.retain(|id| is_distinctive(id));
        }
        found
    }

    /// Whether a text, such as a link, has the request's parameter with more than one of the ids.
    pub fn are_listed_in(&self, text: &str) -> bool {
        let (name, mut found) = (self.list_name, BTreeSet::new());
        for at in memchr::memchr_iter(b'=', text.as_bytes()) {
            if !name.is_empty() && text[..at].ends_with(name) {
                let value =
                    text[at + 1..].split(['&', '"', '\\', '<', ' ']).next().unwrap_or_default();
                self.for_each_in(value, |id| _ = found.insert(id));
            }
        }
        found.len() > 1
    }

    pub fn are_in_header(&self, name: &str, value: &str) -> bool {
        let names_ids = ["hotel", "propert", "ids", "codes"].iter().any(|word| name.contains(word));
        !self.in_text(value, names_ids).is_empty()
    }

    /// Adds the ids that `node` and its descendants show, but for those that are `skipped`.
    pub fn in_node(
        &self,
        tree: &Tree<'_>,
        node: NodeId,
        (skipped, is_error): (&impl Fn(NodeId) -> bool, bool),
        found: &mut BTreeSet<&'a str>,
    ) {
        if skipped(node) {
            return;
        }
        let (name, text) = (tree.name(node), tree.text(node));
        let is_named =
            name.eq_ignore_ascii_case(self.list_name) && !name.is_empty() || names_a_hotel(&name);
        found.extend(self.in_text(&text, is_error || is_named));
        found.extend(self.exact(&name).filter(|id| is_error || is_distinctive(id)));

        // Items of one list, members of one map, or repeated elements, that are all ids.
        let mut groups = HashMap::<_, Option<Vec<_>>>::default();
        for child in tree.children(node).filter(|child| !skipped(*child)) {
            let (group, id) = match tree.kind(node) {
                Kind::Object => ("".into(), self.exact(&tree.name(child))),
                _ => (tree.name(child), self.held_by(tree, child)),
            };
            let ids = groups.entry(group).or_insert(Some(Vec::new()));
            *ids = ids.take().zip(id).map(|(mut ids, id)| {
                ids.push(id);
                ids
            });
            self.in_node(tree, child, (skipped, is_error), found);
        }
        let lists = groups.into_values().flatten();
        found.extend(
            lists.filter(|ids| tree.kind(node) != Kind::Element || ids.len() > 1).flatten(),
        );
    }

    /// The id that is a node's value, or the value of one of its own members or attributes.
    pub fn held_by(&self, tree: &Tree<'_>, node: NodeId) -> Option<&'a str> {
        let is_id_field = |id: &NodeId| {
            let name = tree.name(*id).to_ascii_lowercase();
            ["id", "code", "hotel"].iter().any(|end| name.ends_with(end))
        };
        let mut values = [node].into_iter().chain(tree.children(node).filter(is_id_field));
        values.find_map(|id| self.exact(&tree.plain_value(id)?))
    }

    pub fn mentions(&self, found: BTreeSet<&str>) -> Mentions {
        let is_echo = found.len() == self.ids.len();
        Mentions { ids: found.into_iter().map(String::from).collect(), is_echo }
    }
}

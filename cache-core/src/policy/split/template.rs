//! Turning a parsed reply into the pieces of an envelope, by what the route says about its nodes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::envelope::{Piece, Row, Table};
use super::mentions::IdSearch;
use crate::message::document::{BodyText, Format, Kind, NodeId};
use crate::policy::inspect::Slot;

#[derive(Clone, PartialEq)]
pub(super) enum Mark {
    Item,
    Drop,
    Count,
    Table,
    Echo(usize, Slot),
}

pub(super) type Marks = BTreeMap<NodeId, Mark>;

pub(super) struct Template<'a> {
    body: BodyText<'a>,
    marks: &'a Marks,
    ids: &'a IdSearch<'a>,
    /// False for the reply to the call's own caller.
    drops: bool,
    has_items: bool,
    pub pieces: Vec<Piece>,
    pub tables: Vec<Table>,
}

impl<'a> Template<'a> {
    fn new(body: BodyText<'a>, marks: &'a Marks, ids: &'a IdSearch<'a>, drops: bool) -> Self {
        Self { body, marks, ids, drops, has_items: false, pieces: Vec::new(), tables: Vec::new() }
    }

    pub fn of_reply(
        body: BodyText<'a>,
        marks: &'a Marks,
        ids: &'a IdSearch<'a>,
        drops: bool,
    ) -> Self {
        let mut template = Self::new(body, marks, ids, drops);
        let root = body.whole(body.root);
        template.text(&body.text[..root.start]);
        template.node(body.root);
        template.text(&body.text[root.end..]);
        template
    }

    /// Appends an item to `out`, without what is to be dropped from it.
    pub fn write_item(
        body: BodyText<'a>,
        marks: &'a Marks,
        ids: &'a IdSearch<'a>,
        item: NodeId,
        out: &mut String,
    ) {
        if marks.range(body.tree.descendants(item)).next().is_none() {
            return out.push_str(&body.text[body.whole(item)]);
        }
        let mut template = Self::new(body, marks, ids, true);
        template.within(item);
        out.extend(template.pieces.iter().filter_map(|piece| match piece {
            Piece::Text(text) => Some(&**text),
            _ => None,
        }));
    }

    fn text(&mut self, text: &str) {
        match self.pieces.last_mut() {
            Some(Piece::Text(last)) => last.push_str(text),
            _ if text.is_empty() => {}
            _ => self.pieces.push(Piece::Text(text.to_owned())),
        }
    }

    fn copy(&mut self, range: Range<usize>) {
        self.text(&self.body.text[range]);
    }

    fn mark(&self, id: NodeId) -> Option<&'a Mark> {
        self.marks.get(&id).filter(|mark| self.drops || **mark != Mark::Drop)
    }

    /// Writes a node that stays, with its name or its tags.
    fn node(&mut self, id: NodeId) {
        let (tree, whole, mut value) = (self.body.tree, self.body.whole(id), self.body.value(id));
        let piece = match self.mark(id) {
            Some(Mark::Count) => {
                value = self.body.verbatim(id).unwrap_or(value);
                Piece::Count
            }
            Some(Mark::Echo(rule, slot)) => {
                value.end += if tree.self_closing_name(id).is_some() { "/>".len() } else { 0 };
                Piece::Echo { rule: *rule, slot: slot.clone() }
            }
            Some(Mark::Table) => {
                if tree.kind(id) != Kind::Element {
                    value = value.start + 1..value.end - 1;
                }
                self.tables.push(self.table(id));
                Piece::Table(self.tables.len() - 1)
            }
            _ => return self.within(id),
        };
        self.copy(whole.start..value.start);
        self.pieces.push(piece);
        self.copy(value.end..whole.end);
    }

    /// Writes a node whose own value stays, though some of its descendants may not.
    fn within(&mut self, id: NodeId) {
        if self.marks.range(self.body.tree.descendants(id)).next().is_none() {
            self.copy(self.body.whole(id));
        } else if self.body.format() == Format::Json {
            self.json_container(id);
        } else {
            self.element(id);
        }
    }

    /// The first item's place becomes that of all items.
    fn is_first_item(&mut self, mark: Option<&Mark>) -> bool {
        mark == Some(&Mark::Item) && !std::mem::replace(&mut self.has_items, true)
    }

    fn json_container(&mut self, id: NodeId) {
        let (whole, value) = (self.body.whole(id), self.body.value(id));
        self.copy(whole.start..value.start + 1);
        let (mut has_others, mut items_at) = (false, None);
        for child in self.body.tree.children(id) {
            let mark = self.mark(child);
            if self.is_first_item(mark) {
                items_at = Some(self.pieces.len()).filter(|_| !has_others);
                self.pieces.push(Piece::Items { comma_before: has_others, comma_after: false });
            } else if !matches!(mark, Some(Mark::Item | Mark::Drop)) {
                if let Some(place) = items_at.take() {
                    self.pieces[place] = Piece::Items { comma_before: false, comma_after: true };
                }
                self.text(if std::mem::replace(&mut has_others, true) { "," } else { "" });
                self.node(child);
            }
        }
        self.copy(value.end - 1..whole.end);
    }

    fn element(&mut self, id: NodeId) {
        let Range { start: mut copied, end } = self.body.whole(id);
        for child in
            self.body.tree.children(id).filter(|child| self.body.has(*child)).collect::<Vec<_>>()
        {
            let (mark, whole) = (self.mark(child), self.body.whole(child));
            let (gap, is_first_item) = (copied..whole.start, self.is_first_item(mark));
            let is_left_out = matches!(mark, Some(Mark::Item | Mark::Drop));
            // The indentation of thousands of items would stay behind as a long blank.
            if !is_left_out || is_first_item || !self.body.text[gap.clone()].trim_ascii().is_empty()
            {
                self.copy(gap);
            }
            if is_first_item {
                self.pieces.push(Piece::Items { comma_before: false, comma_after: false });
            } else if !is_left_out {
                self.node(child);
            }
            copied = whole.end;
        }
        self.copy(copied..end);
    }

    fn table(&self, id: NodeId) -> Table {
        let (body, tree) = (self.body, self.body.tree);
        let is_map = tree.kind(id) == Kind::Object;
        let rows: Vec<_> =
            tree.children(id).filter(|row| tree.kind(*row) != Kind::Attribute).collect();
        let own_id = |row: NodeId| {
            if is_map { self.ids.exact(&tree.name(row)) } else { self.ids.held_by(tree, row) }
        };
        // One row's code may equal a hotel's by chance, but not the codes of all rows.
        let is_by_id = rows.iter().all(|row| own_id(*row).is_some());
        let row = |row: NodeId| {
            let mut about = BTreeSet::new();
            self.ids.in_node(tree, row, (&|_| false, false), &mut about);
            // A row that is nothing but an id, or a sentence about one, is that id's too.
            let only_shown = about
                .first()
                .copied()
                .filter(|_| about.len() == 1 && !is_map && tree.plain_value(row).is_some());
            let owner = own_id(row).filter(|id| is_by_id || about.contains(id)).or(only_shown);
            Row {
                name: is_map.then(|| tree.name(row).into_owned()),
                text: body.text[body.whole(row)].to_owned(),
                owner: owner.map(String::from),
                about: about.into_iter().map(String::from).collect(),
            }
        };
        let names: Vec<_> = body.ancestors(id).chain([id]).map(|at| tree.name(at)).collect();
        Table { path: format!("{names:?}"), rows: rows.iter().copied().map(row).collect() }
    }
}

//! Putting an answer together from the items of its ids, and the envelope of one of them.

use std::sync::{Arc, OnceLock};

use foldhash::HashSet;

use super::Id;
use super::envelope::{Envelope, Piece, Row, Table};
use crate::message::document::{declarations, tag_name_end};
use crate::policy::inspect::EchoValues;
use crate::runtime::clock::Timestamp;

/// One id's items.
#[derive(Clone, Copy)]
pub(crate) struct Items<'a> {
    pub text: &'a [u8],
    pub ends: &'a [u32],
    pub envelope: &'a Arc<Envelope>,
    /// When their call began.
    pub began: Timestamp,
}

/// The makings of one answer.
pub(crate) struct Assembly<'a> {
    ids: &'a [Id],
    /// In the order of the request's ids.
    parts: Vec<Items<'a>>,
    /// Each once, the newest first, and with whether it gave items to this answer.
    envelopes: Vec<(&'a Arc<Envelope>, bool)>,
    asked: OnceLock<HashSet<&'a str>>,
}

impl<'a> Assembly<'a> {
    pub fn new(ids: &'a [Id], parts: impl Iterator<Item = Items<'a>>) -> Self {
        let parts: Vec<_> = parts.collect();
        let mut all: Vec<_> =
            parts.iter().map(|part| (part.began, part.envelope, !part.ends.is_empty())).collect();
        // Neighbours usually share theirs, which leaves little to sort.
        all.dedup_by(|a, b| Arc::ptr_eq(a.1, b.1) && a.2 == b.2);
        all.sort_unstable_by_key(|(began, envelope, gave)| {
            std::cmp::Reverse((*began, Arc::as_ptr(envelope), *gave))
        });
        all.dedup_by(|a, b| Arc::ptr_eq(a.1, b.1));
        let envelopes = all.into_iter().map(|(_, envelope, gave)| (envelope, gave)).collect();
        Self { ids, parts, envelopes, asked: OnceLock::new() }
    }

    fn is_asked(&self, id: &str) -> bool {
        self.asked.get_or_init(|| self.ids.iter().map(|id| &*id.text).collect()).contains(id)
    }

    fn has_items(&self) -> bool {
        self.envelopes.iter().any(|(_, gave)| *gave)
    }

    fn givers(&self) -> impl Iterator<Item = &'a Arc<Envelope>> {
        self.envelopes.iter().filter(|(_, gave)| *gave).map(|(envelope, _)| *envelope)
    }

    /// Whether `envelope` has a place for the items, and for every table that came with them.
    pub fn fits(&self, envelope: &Envelope) -> bool {
        let has_place = |giver: &Envelope, table: &Table| {
            giver.namespaces == envelope.namespaces
                && envelope.tables.iter().any(|own| own.path == table.path)
        };
        let is_needed = |table: &&Table| !table.rows.is_empty();
        // An item may refer to a row, so one that cannot be shown cannot be left out either.
        let can_show = |table: &Table| {
            table.rows.iter().filter(|row| self.needs(row)).all(|row| self.may_see(row))
        };
        (envelope.takes_items() || !self.has_items())
            && self.givers().all(|giver| {
                giver.has_named_items == envelope.has_named_items
                    && giver
                        .tables
                        .iter()
                        .filter(is_needed)
                        .all(|table| has_place(giver, table) && can_show(table))
            })
    }

    fn needs(&self, row: &Row) -> bool {
        row.owner.as_ref().is_none_or(|id| self.is_asked(id))
    }

    fn may_see(&self, row: &Row) -> bool {
        row.about.iter().all(|id| self.is_asked(id))
    }

    /// The newest envelope that is right for this caller. A search without any item gets the
    /// supplier's own form of that if there is one, and must get it if that form `is_special`.
    pub fn envelope(&self, is_special: bool) -> Option<&'a Arc<Envelope>> {
        let all = self.envelopes.iter().map(|(envelope, _)| *envelope);
        let mut usable = all.filter(|envelope| {
            envelope.mentions.suits(self.ids.len(), |id| self.is_asked(id)) && self.fits(envelope)
        });
        match self.has_items() {
            true => usable.next(),
            false => usable
                .clone()
                .find(|one| !one.takes_items())
                .or_else(|| usable.next().filter(|_| !is_special)),
        }
    }

    /// Whether the supplier repeats the ids that it was asked, so that only a call for all of this
    /// caller's ids will bring an envelope that is right.
    pub fn needs_whole_call(&self) -> bool {
        let repeats_several =
            |envelope: &Envelope| envelope.mentions.is_echo() && envelope.mentions.ids().len() > 1;
        self.has_items() && self.givers().all(|envelope| repeats_several(envelope))
    }

    /// The size of the answer in UTF-8.
    pub fn length(&self, envelope: &Envelope, tokens: &EchoValues) -> usize {
        let mut length = 0;
        self.for_each_piece(envelope, tokens, &mut |piece| length += piece.len());
        length
    }

    /// The answer, in the encoding that its envelope came in.
    pub fn write(&self, envelope: &Envelope, tokens: &EchoValues, length: usize) -> Vec<u8> {
        let mut body = Vec::with_capacity(length);
        self.for_each_piece(envelope, tokens, &mut |piece| body.extend_from_slice(piece));
        let encoding = envelope
            .charset
            .as_ref()
            .and_then(|label| encoding_rs::Encoding::for_label(label.as_bytes()));
        match encoding.filter(|_| !body.is_ascii()) {
            Some(encoding) => encoding.encode(&String::from_utf8_lossy(&body)).0.into_owned(),
            None => body,
        }
    }

    fn for_each_piece(
        &self,
        envelope: &Envelope,
        tokens: &EchoValues,
        out: &mut impl FnMut(&[u8]),
    ) {
        for piece in &envelope.pieces {
            match piece {
                Piece::Text(text) => out(text.as_bytes()),
                Piece::Items { comma_before, comma_after } if self.has_items() => {
                    out(if *comma_before { b"," } else { b"" });
                    self.items(envelope, out);
                    out(if *comma_after { b"," } else { b"" });
                }
                Piece::Items { .. } => {}
                Piece::Count => {
                    let count: usize = self.parts.iter().map(|part| part.ends.len()).sum();
                    out(itoa::Buffer::new().format(count).as_bytes());
                }
                Piece::Table(place) => envelope
                    .tables
                    .get(*place)
                    .into_iter()
                    .for_each(|table| self.rows(envelope, table, out)),
                Piece::Echo { rule, slot } => {
                    out(slot.spell(tokens.get(*rule).unwrap_or_default()).as_bytes())
                }
            }
        }
    }

    fn items(&self, envelope: &Envelope, out: &mut impl FnMut(&[u8])) {
        for (index, part) in self.parts.iter().filter(|part| !part.ends.is_empty()).enumerate() {
            out(if index == 0 || envelope.is_xml { b"" } else { b"," });
            let is_at_home = std::ptr::eq(&**part.envelope, envelope)
                || part.envelope.namespaces == envelope.namespaces;
            if is_at_home {
                out(part.text);
                continue;
            }
            let mut start = 0;
            for end in part.ends.iter().map(|end| *end as usize) {
                let item =
                    part.text.get(std::mem::replace(&mut start, end)..end).unwrap_or_default();
                with_namespaces(
                    &String::from_utf8_lossy(item),
                    &part.envelope.namespaces,
                    envelope,
                    out,
                );
            }
        }
    }

    /// The rows of all envelopes that gave items. Of two with one name, the newer wins.
    fn rows(&self, envelope: &Envelope, table: &Table, out: &mut impl FnMut(&[u8])) {
        let others =
            self.givers().flat_map(|giver| &giver.tables).filter(|other| other.path == table.path);
        let mut seen = HashSet::default();
        for row in others.chain([table]).flat_map(|table| &table.rows) {
            if self.needs(row)
                && self.may_see(row)
                && seen.insert(row.name.as_ref().unwrap_or(&row.text))
            {
                out(if seen.len() == 1 || envelope.is_xml { b"" } else { b"," });
                out(row.text.as_bytes());
            }
        }
    }
}

/// Writes an element with declarations of what it `inherited`, where its new envelope differs.
fn with_namespaces(
    item: &str,
    inherited: &[(String, String)],
    envelope: &Envelope,
    out: &mut impl FnMut(&[u8]),
) {
    let no_default = (String::new(), "\"\"".to_owned());
    let has_default =
        |namespaces: &[(String, String)]| namespaces.iter().any(|(prefix, _)| prefix.is_empty());
    let undoes_default = !has_default(inherited) && has_default(&envelope.namespaces);
    let (name, rest) = item.split_at(tag_name_end(item));
    out(name.as_bytes());
    for declaration @ (prefix, uri) in inherited.iter().chain(undoes_default.then_some(&no_default))
    {
        if !envelope.namespaces.contains(declaration)
            && declarations(item).all(|(own, _)| own != prefix)
        {
            let colon = if prefix.is_empty() { "" } else { ":" };
            [" xmlns", colon, prefix, "=", uri].iter().for_each(|piece| out(piece.as_bytes()));
        }
    }
    out(rest.as_bytes());
}

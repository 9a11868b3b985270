//! A reply without its items, in a form from which an answer is written without parsing.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use super::Mentions;
use crate::policy::inspect::Slot;

/// Redis stores this, so its fields and variants keep their order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub(super) status: u16,
    pub(super) headers: Vec<(String, Vec<u8>)>,
    /// The label of the body's encoding, if that is not UTF-8. The pieces are in UTF-8 all the same.
    pub(super) charset: Option<String>,
    pub(super) is_xml: bool,
    /// Its items are the members of a JSON object.
    pub(super) has_named_items: bool,
    pub(super) pieces: Vec<Piece>,
    pub(super) tables: Vec<Table>,
    /// What its items inherited: each prefix, and its namespace in quotes.
    pub(super) namespaces: Vec<(String, String)>,
    /// The ids of its call that it shows.
    pub(super) mentions: Mentions,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Piece {
    Text(String),
    /// In JSON the list may hold other values too, and then needs a comma on that side.
    Items {
        comma_before: bool,
        comma_after: bool,
    },
    Count,
    /// The rows of the table at this place in `tables`.
    Table(usize),
    Echo {
        rule: usize,
        slot: Slot,
    },
}

/// An object or list that `merge` names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Table {
    /// The names on the way to it, by which it is found in another envelope.
    pub path: String,
    pub rows: Vec<Row>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Row {
    /// A member's name. Rows of a list have none, and are told apart by their text.
    pub name: Option<String>,
    pub text: String,
    /// The id whose row it is. A caller who does not ask for that id does not need it.
    pub owner: Option<String>,
    /// The ids that it shows. Only a caller who asks for all of them may get it.
    pub about: Vec<String>,
}

impl Envelope {
    pub fn status(&self) -> StatusCode {
        self.status.try_into().unwrap_or(StatusCode::BAD_GATEWAY)
    }

    pub fn headers(&self) -> HeaderMap {
        const MAX_HEADERS: usize = 1024;
        let header = |(name, value): &(String, Vec<u8>)| {
            Some((HeaderName::try_from(name).ok()?, HeaderValue::from_bytes(value).ok()?))
        };
        self.headers.iter().take(MAX_HEADERS).filter_map(header).collect()
    }

    pub fn cache_control(&self) -> impl Iterator<Item = &[u8]> {
        self.headers.iter().filter(|(name, _)| name == "cache-control").map(|(_, value)| &value[..])
    }

    /// False for that of a reply without items, which is the supplier's own way to say "nothing".
    pub(super) fn takes_items(&self) -> bool {
        self.pieces.iter().any(|piece| matches!(piece, Piece::Items { .. }))
    }

    /// Whether it repeats the ids of its call, and so is wrong for any other list.
    pub fn repeats_ids(&self) -> bool {
        self.mentions.is_echo()
    }

    /// Whether an answer is written in UTF-8 first, and then in its own encoding.
    pub fn is_transcoded(&self) -> bool {
        self.charset.is_some()
    }

    /// One with every kind of piece.
    #[cfg(test)]
    pub fn example() -> Self {
        let items = Piece::Items { comma_before: true, comma_after: false };
        let echo = Piece::Echo { rule: 1, slot: Slot::Xml };
        let row = Row {
            name: Some("a".into()),
            text: "b".into(),
            owner: Some("1".into()),
            about: vec!["1".into()],
        };
        Self {
            status: 200,
            headers: vec![("a".into(), b"b".into())],
            charset: Some("windows-1252".into()),
            is_xml: true,
            has_named_items: false,
            pieces: vec![Piece::Text("<a>".into()), items, Piece::Count, Piece::Table(0), echo],
            tables: vec![Table { path: "p".into(), rows: vec![row] }],
            namespaces: vec![("n".into(), "'u'".into())],
            mentions: Mentions::default(),
        }
    }

    /// The bytes of memory that it takes, roughly.
    pub fn weight(&self) -> usize {
        const OVERHEAD: usize = 64;
        let texts = self
            .pieces
            .iter()
            .map(|piece| if let Piece::Text(text) = piece { text.len() } else { 0 });
        let rows = self.tables.iter().flat_map(|table| &table.rows).map(|row| row.text.len() * 2);
        let headers = self.headers.iter().map(|(name, value)| name.len() + value.len());
        let mentions = self.mentions.ids().iter().map(String::len);
        size_of::<Self>()
            + texts
                .chain(rows)
                .chain(headers)
                .chain(mentions)
                .map(|len| len + OVERHEAD)
                .sum::<usize>()
    }
}

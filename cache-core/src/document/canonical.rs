//! One string of bytes for all spellings of a document, and another for any other meaning.

use minibar_config::Selector;

use super::{Document, Kind, Unreadable};

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Plain,
    Unordered,
    /// Its presence counts, and its value does not.
    Blank,
    Ignored,
}

struct Writer<'a> {
    document: &'a Document<'a>,
    roles: Vec<Role>,
    out: Vec<u8>,
}

impl Document<'_> {
    /// Fails on an object with a repeated member, which parsers read in different ways.
    pub fn canonical(
        &self,
        ignored: &[Selector],
        blank: &[Selector],
        unordered: &[Selector],
    ) -> Result<Vec<u8>, Unreadable> {
        let mut roles = vec![Role::Plain; self.nodes.len()];
        let groups = [(unordered, Role::Unordered), (ignored, Role::Ignored), (blank, Role::Blank)];
        for (selectors, role) in groups {
            for index in selectors.iter().flat_map(|selector| self.select(selector)) {
                if role != Role::Blank || self.values(index).as_slice() != [None] {
                    roles[index] = role;
                }
            }
        }
        let out = Vec::with_capacity(self.source.len() + self.nodes.len() * 2);
        let mut writer = Writer { document: self, roles, out };
        writer.node(0)?;
        Ok(writer.out)
    }
}

impl Writer<'_> {
    /// Neither UTF-8 nor a node's first byte is ever one of these, so they mark the ends of texts and of nodes.
    const END_OF_TEXT: u8 = 0xff;
    const END_OF_NODE: u8 = 0xfe;

    /// Inlined, so that only a node with parts costs a call.
    #[inline(always)]
    fn node(&mut self, index: usize) -> Result<(), Unreadable> {
        let (document, role) = (self.document, self.roles[index]);
        let node = document.node(index);
        let text = if matches!(role, Role::Blank | Role::Ignored) { "" } else { &node.text };
        let has_parts = role != Role::Ignored && node.end > index + 1;
        let texts = [&*node.name, &node.context, text];
        // The first byte says what follows, so what is empty costs nothing.
        let given = texts
            .iter()
            .fold(u8::from(has_parts), |bits, text| bits << 1 | u8::from(!text.is_empty()));
        self.out.push(given << 3 | node.kind as u8);
        for text in texts.into_iter().filter(|text| !text.is_empty()) {
            self.out.extend_from_slice(text.as_bytes());
            self.out.push(Self::END_OF_TEXT);
        }
        if has_parts {
            self.parts(index)?;
            self.out.push(Self::END_OF_NODE);
        }
        Ok(())
    }

    fn parts(&mut self, parent: usize) -> Result<(), Unreadable> {
        let document = self.document;
        let (kind, name) = (document.node(parent).kind, |index| &*document.node(index).name);
        let mut parts = Vec::with_capacity((document.node(parent).end - parent).min(64));
        parts.extend(document.children(parent));
        if kind == Kind::Object {
            // By length first, which settles most comparisons.
            parts.sort_unstable_by_key(|&part| (name(part).len(), name(part)));
            if parts.windows(2).any(|pair| name(pair[0]) == name(pair[1])) {
                return Err(Unreadable);
            }
        }
        let is_set = kind == Kind::Array && self.roles[parent] == Role::Unordered;
        let mut floating = Vec::new();
        for part in parts {
            let (start, role) = (self.out.len(), self.roles[part]);
            // An ignored item keeps its place, since the others are known by theirs.
            if role == Role::Ignored && kind != Kind::Array {
                continue;
            }
            self.node(part)?;
            let floats = match document.node(part).kind {
                Kind::Attribute => true,
                Kind::Array => is_set,
                _ => is_set || (role == Role::Unordered && kind != Kind::Object),
            };
            if floats {
                floating.push(self.out.split_off(start));
            }
        }
        floating.sort_unstable();
        self.out.push(Self::END_OF_TEXT);
        floating.iter().for_each(|part| self.out.extend_from_slice(part));
        Ok(())
    }
}

//! Finding nodes by selector.

use minibar_config::{JsonSelector, Selector, Step};
use serde_json_path::PathElement;

use super::{Document, Kind};

impl Document<'_> {
    /// The nodes found, in document order. A selector of the other format finds none.
    pub fn select(&self, selector: &Selector) -> Vec<usize> {
        match (selector, self.nodes[0].kind == Kind::Element) {
            (Selector::Json(JsonSelector { steps: Some(steps), .. }), false) => {
                steps.iter().fold(vec![0], |found, step| self.step(Some(&found), step, None))
            }
            (Selector::Json(selector), false) => self.query(selector),
            (Selector::Xml(path), true) => {
                let steps = path.steps.iter().map(|step| (step, Kind::Element));
                let steps = steps.chain(path.attribute.iter().map(|step| (step, Kind::Attribute)));
                let found = steps.fold(None, |found: Option<Vec<_>>, (step, kind)| {
                    Some(self.step(found.as_deref(), step, Some(kind)))
                });
                found.unwrap_or_default()
            }
            _ => Vec::new(),
        }
    }

    /// One step down from `parents`, or from above the root. Visits each node at most once.
    fn step(&self, parents: Option<&[usize]>, step: &Step, kind: Option<Kind>) -> Vec<usize> {
        let admitted = |&index: &usize| {
            let node = &self.nodes[index];
            kind.is_none_or(|kind| kind == node.kind) && step.admits(&node.name)
        };
        let Some(parents) = parents else {
            return (0..if step.descendant { self.nodes.len() } else { 1 })
                .filter(admitted)
                .collect();
        };
        let (mut found, mut visited) = (Vec::new(), 0);
        for &parent in parents {
            if step.descendant {
                let end = self.nodes[parent].end;
                found.extend((visited.max(parent + 1)..end).filter(admitted));
                visited = visited.max(end);
            } else {
                found.extend(self.children(parent).filter(admitted));
            }
        }
        found.sort_unstable();
        found
    }

    /// Leaves filters, slices and indexes to the JSONPath library, and finds its results here.
    fn query(&self, selector: &JsonSelector) -> Vec<usize> {
        let Ok(value) = serde_json::from_str(self.source) else { return Vec::new() };
        let mut items = foldhash::HashMap::<usize, Vec<usize>>::default();
        let mut down = |parent, element: &PathElement<'_>| match element {
            PathElement::Name(name) => self.member(parent, name),
            PathElement::Index(index) => items
                .entry(parent)
                .or_insert_with(|| self.children(parent).collect())
                .get(*index)
                .copied(),
        };
        let results = selector.path.query_located(&value);
        let places = results.locations().filter_map(|path| path.iter().try_fold(0, &mut down));
        let mut found: Vec<_> = places.collect();
        found.sort_unstable();
        found.dedup();
        found
    }
}

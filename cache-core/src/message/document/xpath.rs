//! Running an XML path on a tree. Each step visits a node at most once.

use minibar_config::{Predicate, Step, XmlPath};

use super::tree::{NodeId, Tree};
use super::{Format, Kind, ReadError};

impl Tree<'_> {
    pub(super) fn select_xml(&self, path: &XmlPath) -> Result<Vec<NodeId>, ReadError> {
        self.follow(path, self.scratch.collect(self.roots(Format::Xml))?, true)
    }

    /// With `root` as the root. The path may leave out the name of the root itself.
    pub(super) fn select_xml_within(
        &self,
        root: NodeId,
        path: &XmlPath,
    ) -> Result<Vec<NodeId>, ReadError> {
        let found = self.follow(path, self.scratch.collect([root])?, true)?;
        if found.is_empty() {
            self.follow(path, self.scratch.collect([root])?, false)
        } else {
            Ok(found)
        }
    }

    /// If the first step `starts_above` the nodes in `found`, they are candidates themselves.
    fn follow(
        &self,
        path: &XmlPath,
        mut found: Vec<NodeId>,
        starts_above: bool,
    ) -> Result<Vec<NodeId>, ReadError> {
        let predicates = |index| path.predicates.get(index).map_or(&[][..], Vec::as_slice);
        let elements = path.steps.iter().enumerate();
        let elements = elements.map(|(index, step)| (step, Kind::Element, predicates(index)));
        let attribute = path.attribute.iter().map(|step| (step, Kind::Attribute, &[][..]));

        for (index, (step, kind, predicates)) in elements.chain(attribute).enumerate() {
            let passes = |id: &NodeId| {
                self.passes(*id, step, kind) && predicates.iter().all(|one| self.holds(*id, one))
            };
            let (mut next, mut visited) = (Vec::new(), 0);
            let mut keep = |id| self.scratch.push(&mut next, id);
            for &from in &found {
                let is_above = starts_above && index == 0;
                let first = if is_above { from } else { from + 1 };
                let end = self.descendants(from).end;
                match (step.descendant, is_above) {
                    (true, _) => {
                        (first.max(visited)..end).filter(passes).try_for_each(&mut keep)?
                    }
                    (false, true) => [from].into_iter().filter(passes).try_for_each(&mut keep)?,
                    (false, false) => self.children(from).filter(passes).try_for_each(&mut keep)?,
                }
                visited = visited.max(end);
            }
            next.sort_unstable();
            self.scratch.discard(std::mem::replace(&mut found, next));
        }
        Ok(found)
    }

    #[inline]
    fn passes(&self, id: NodeId, step: &Step, kind: Kind) -> bool {
        self.kind(id) == kind && step.name.as_ref().is_none_or(|name| self.is_named(id, name))
    }

    fn holds(&self, element: NodeId, predicate: &Predicate) -> bool {
        let kind = if predicate.is_attribute { Kind::Attribute } else { Kind::Element };
        let has_value =
            |id, wanted: &String| self.plain_value(id).is_some_and(|own| own == *wanted);
        self.children(element).any(|child| {
            self.passes(child, &predicate.step, kind)
                && predicate.value.as_ref().is_none_or(|wanted| has_value(child, wanted))
        })
    }
}

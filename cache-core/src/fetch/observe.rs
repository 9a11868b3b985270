//! What a fetch shows to a route that measures itself.

use super::call::Called;
use super::draft::Built;
use super::{Fetch, Purpose};
use crate::fleet::accuracy::{ObservedCall, Occasion};
use crate::message::outcome::Stored;
use crate::policy::compare::Sample;

impl Built {
    pub(super) fn add_to(&mut self, call: &mut ObservedCall) {
        let not_stored = if let Stored::No(why) = self.stored {
            Some((self.entry.entry.status, why))
        } else {
            None
        };
        call.add(self.sample.take().map(|sample| *sample), Some(&self.entry), not_stored);
    }
}

impl Purpose {
    pub(super) fn occasion(self) -> Occasion {
        match self {
            Self::Answer => Occasion::Miss,
            Self::Check(_) => Occasion::Check,
            Self::Warm | Self::Revalidate | Self::Ahead(_) => Occasion::Background,
        }
    }
}

impl Fetch {
    pub(super) fn observe(&self, called: &mut Called) {
        let Some(observer) = &self.context.observer else { return };
        let began = match called {
            Called::Whole(head, _) | Called::Unshared(head, ..) => head.began,
            Called::Rescued | Called::Failed(_) => self.context.store().table.snapshot(),
        };
        let (key, mut call) =
            (&self.order.identity.key, ObservedCall::new(self.purpose().occasion(), began));
        match called {
            Called::Whole(_, built) => built.add_to(&mut call),
            Called::Unshared(head, why, _) => {
                let sample =
                    self.context.policy.samples(key).then(|| Sample::unread(key, head.times.0));
                call.add(sample, None, Some((head.status, *why)));
            }
            Called::Rescued | Called::Failed(_) => call.add(None, None, None),
        }
        observer.call(call);
    }
}

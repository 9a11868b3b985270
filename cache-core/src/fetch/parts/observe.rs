//! What a call for parts shows to a route that measures itself.

use std::sync::Arc;

use super::PartsDraft;
use super::build::BuiltPart;
use crate::fetch::FetchContext;
use crate::fleet::accuracy::{ObservedCall, Observer};
use crate::message::outcome::Stored;
use crate::policy::split::Id;

/// Adds the part of each of `ids`. An id that the reply gave no part for is only counted.
pub(super) fn observe(
    observer: &Observer,
    mut call: ObservedCall,
    ids: &[Id],
    parts: &mut [Option<BuiltPart>],
) {
    let mut parts = parts.iter_mut();
    for _ in ids {
        let Some(Some(BuiltPart { entry, stored, sample, .. })) = parts.next() else {
            call.add(None, None, None);
            continue;
        };
        let not_stored =
            if let Stored::No(why) = *stored { Some((entry.entry.status, why)) } else { None };
        call.add(sample.take().map(|sample| *sample), Some(entry), not_stored);
    }
    observer.call(call);
}

/// Cuts a shadowed reply as serving would. Returns false if it would be cached whole.
pub(in crate::fetch) async fn shadow(
    context: &Arc<FetchContext>,
    call: ObservedCall,
    draft: PartsDraft,
) -> bool {
    let Some(observer) = &context.observer else { return false };
    match draft.build(&context.policy).await {
        (draft, Ok(mut built)) => observe(observer, call, &draft.ids, &mut built.parts),
        (draft, Err(_)) if !draft.status.is_success() => {
            draft.ids.iter().for_each(|id| observer.unseen(&id.key, <_>::default(), draft.times.0));
        }
        (_, Err(_)) => return false,
    }
    true
}

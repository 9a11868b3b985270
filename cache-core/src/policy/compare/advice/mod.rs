//! Settings that would give a route more hits or fewer wrong ones, judged from pairs of exchanges.

mod names;
mod pairs;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use self::names::{is_credential, is_price, may_choose_reply};
pub(crate) use self::pairs::PairFinder;
use super::totals::Totals;

/// The most fields, headers or paths of one route that are voted on.
const MAX_NAMES: usize = 512;

/// The pairs with equal replies that it takes to advise ignoring a field, and how many distinct
/// replies must be among them if the field looks like an id or a date.
const ENOUGH_PAIRS: u64 = 10;
const ENOUGH_FOR_AN_ID: (u64, usize) = (200, 10);

/// A setting to change.
#[doc(hidden)]
pub struct Advice {
    /// Its path within the route's `cache` block, or from the top for `l1` and `limits`.
    pub setting: &'static str,
    pub value: String,
    pub why: String,
    /// By how much the hit ratio should rise.
    pub hit_ratio_gain: f64,
    /// By how much the share of outdated hits should fall.
    pub outdated_ratio_gain: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Votes {
    fields: BTreeMap<String, FieldVotes>,
    headers: BTreeMap<String, HeaderVotes>,
    reply_paths: BTreeMap<String, PathVotes>,
}

/// On a field of the request that is in the key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct FieldVotes {
    seen: u64,
    /// How often its value had been seen before.
    repeats: u64,
    is_date: bool,
    /// Pairs of requests that differed in this field alone.
    alone: Pairs,
    /// Pairs that also differed in fields which are new on every call.
    together: Pairs,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Pairs {
    /// Those with equal replies that were not empty, and a few of those replies' digests.
    same: u64,
    replies: BTreeSet<u64>,
    differing: u64,
    /// Those of the differing ones that a change of price is unlikely to explain.
    unexplained: u64,
    /// The misses that would have been hits without the field.
    spared_misses: f64,
}

/// On a header that is not in the key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct HeaderVotes {
    /// Pairs in which both the header and the reply differed.
    trials: u64,
    /// Those in which the reply was the one that this value had got before.
    proofs: u64,
    /// The requests that the trials stand for.
    wrong_replies: f64,
}

/// On a path in the replies to one request.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct PathVotes {
    pairs: u64,
    differed: u64,
}

/// The value of `name`, unless it is new and the map is full.
fn entry<'a, T: Default>(map: &'a mut BTreeMap<String, T>, name: &str) -> Option<&'a mut T> {
    if !map.contains_key(name) && map.len() < MAX_NAMES {
        map.insert(name.to_owned(), T::default());
    }
    map.get_mut(name)
}

fn merge<T: Default>(
    own: &mut BTreeMap<String, T>,
    other: &BTreeMap<String, T>,
    add: fn(&mut T, &T),
) {
    for (name, other) in other {
        if let Some(own) = entry(own, name) {
            add(own, other);
        }
    }
}

impl Pairs {
    fn note_reply(&mut self, reply: u64) {
        if self.replies.len() < ENOUGH_FOR_AN_ID.1 {
            self.replies.insert(reply);
        }
    }

    fn add(&mut self, other: &Self) {
        self.same += other.same;
        self.differing += other.differing;
        self.unexplained += other.unexplained;
        self.spared_misses += other.spared_misses;
        other.replies.iter().for_each(|reply| self.note_reply(*reply));
    }
}

impl FieldVotes {
    /// The pairs that show the field to be needless, if they do.
    fn acquittal(&self, name: &str) -> Option<&Pairs> {
        let Self { alone, together, .. } = self;
        let is_always_new = self.repeats * 10 <= self.seen;
        let pairs = if alone.same + alone.differing >= ENOUGH_PAIRS { alone } else { together };
        let (differing, unexplained) =
            (alone.differing + together.differing, alone.unexplained + together.unexplained);
        // One reply to everything may just be "sold out" in a form that does not look empty.
        let is_varied = pairs.replies.len() >= 3;
        let is_needless = if self.is_date || may_choose_reply(name) {
            (pairs.same >= ENOUGH_FOR_AN_ID.0 && pairs.replies.len() >= ENOUGH_FOR_AN_ID.1)
                && (differing == 0 || is_always_new && differing * 4 <= pairs.same)
        } else if is_always_new {
            // Prices change between two calls, so some pairs differ whatever the field means.
            pairs.differing == 0 || is_varied && pairs.differing <= pairs.same
        } else {
            differing == 0
                || is_varied && differing * 4 <= pairs.same && unexplained * 200 <= pairs.same
        };
        (is_needless && pairs.same >= ENOUGH_PAIRS && !is_credential(name)).then_some(pairs)
    }
}

impl Votes {
    pub fn add(&mut self, other: &Self) {
        merge(&mut self.fields, &other.fields, |own, other| {
            own.seen += other.seen;
            own.repeats += other.repeats;
            own.is_date |= other.is_date;
            own.alone.add(&other.alone);
            own.together.add(&other.together);
        });
        merge(&mut self.headers, &other.headers, |own, other| {
            own.trials += other.trials;
            own.proofs += other.proofs;
            own.wrong_replies += other.wrong_replies;
        });
        merge(&mut self.reply_paths, &other.reply_paths, |own, other| {
            own.pairs += other.pairs;
            own.differed += other.differed;
        });
    }
}

impl Advice {
    fn new(setting: &'static str, value: &str, why: String) -> Self {
        Self {
            setting,
            value: value.to_owned(),
            why,
            hit_ratio_gain: 0.0,
            outdated_ratio_gain: 0.0,
        }
    }
}

/// All the advice for a route, the largest gain first. `outdated_ratio` is the measured one.
pub(crate) fn advise(totals: &Totals, outdated_ratio: f64) -> Vec<Advice> {
    let Votes { fields, headers, reply_paths } = &totals.votes;
    let mut all = Vec::new();
    for (name, pairs) in fields.iter().filter_map(|(name, it)| Some((name, it.acquittal(name)?))) {
        let setting =
            if name.starts_with(['$', '/']) { "key.ignore_body" } else { "key.ignore_query" };
        let why = format!(
            "{} of {} pairs of requests that differed in it got the same reply",
            pairs.same,
            pairs.same + pairs.differing
        );
        let hit_ratio_gain = totals.share(pairs.spared_misses);
        all.push(Advice { hit_ratio_gain, ..Advice::new(setting, name, why) });
    }
    for (name, HeaderVotes { trials, proofs, wrong_replies }) in headers {
        if *proofs >= 8 && proofs * 4 >= trials * 3 {
            let why = format!("the reply went with this header in {proofs} of {trials} pairs");
            let outdated_ratio_gain = totals.share(*wrong_replies).min(outdated_ratio);
            all.push(Advice { outdated_ratio_gain, ..Advice::new("key.headers", name, why) });
        }
    }
    let is_noise = |(path, PathVotes { pairs, differed }): &(&String, &PathVotes)| {
        *pairs >= 8 && differed * 20 >= pairs * 19 && !is_price(path)
    };
    let (noise, steady): (Vec<_>, Vec<_>) = reply_paths.iter().partition(is_noise);
    let share = |(_, votes): &(_, &PathVotes)| votes.differed as f64 / votes.pairs.max(1) as f64;
    let remaining = steady.iter().map(share).fold(0.0, f64::max);
    for (path, PathVotes { pairs, differed }) in noise.into_iter().filter(|_| !steady.is_empty()) {
        let why = format!("it differed in {differed} of {pairs} pairs of replies to one request");
        let outdated_ratio_gain = (outdated_ratio - remaining).max(0.0);
        all.push(Advice { outdated_ratio_gain, ..Advice::new("compare.ignore", path, why) });
    }
    all.extend(totals.not_stored.iter().filter_map(|(why, count)| to_store(why, *count, totals)));
    let gain = |advice: &Advice| advice.hit_ratio_gain + advice.outdated_ratio_gain;
    all.sort_by(|a, b| gain(b).total_cmp(&gain(a)));
    all
}

/// How to store the replies that were not stored for `reason`, if they are many and can be.
fn to_store(reason: &str, count: u64, totals: &Totals) -> Option<Advice> {
    const IF_SHARED: &str = "; change this only if one caller may have another's reply";
    let (setting, value, cause, warning) = match reason {
        "no-store" => ("origin_headers", "ignore", "said `no-store`", IF_SHARED),
        "private" => ("origin_headers", "ignore", "said `private`", IF_SHARED),
        "vary-star" => ("origin_headers", "ignore", "said `Vary: *`", IF_SHARED),
        "set-cookie" => ("drop_headers", "set-cookie", "set a cookie", IF_SHARED),
        "authorization" => ("ttl", "60s", "answered a request with `Authorization`", ""),
        "no-lifetime" => ("ttl", "60s", "had no lifetime", "; a `ttl` or a rule gives one"),
        "too-many-tags" => ("max_tags", "100000", "had too many tags", ""),
        "too-large" => ("l1.max_entry_size", "64MiB", "were too large", ""),
        "no-memory" => ("limits.buffers", "1GiB", "came when the memory was spent", ""),
        _ => return None,
    };
    let share = totals.share(count as f64);
    let why = format!("{count} replies were not stored ({reason}) because they {cause}{warning}");
    // Only a request that repeats an earlier one can hit.
    let repeats = totals.unstored_repeats as f64 / totals.unstored.max(1) as f64;
    (count >= 5 && share >= 0.05)
        .then(|| Advice { hit_ratio_gain: share * repeats, ..Advice::new(setting, value, why) })
}

#[cfg(test)]
impl Votes {
    /// For the test that pins their form in Redis.
    pub fn one_of_each() -> Self {
        let alone = Pairs {
            same: 3,
            replies: [4].into(),
            differing: 5,
            unexplained: 6,
            spared_misses: 7.0,
        };
        let field = FieldVotes { seen: 1, repeats: 2, is_date: true, alone, ..<_>::default() };
        Self {
            fields: [("a".into(), field)].into(),
            headers: [("b".into(), HeaderVotes { trials: 8, proofs: 9, wrong_replies: 10.0 })]
                .into(),
            reply_paths: [("c".into(), PathVotes { pairs: 11, differed: 12 })].into(),
        }
    }
}

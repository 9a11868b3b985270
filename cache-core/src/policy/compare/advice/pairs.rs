//! Finding pairs of exchanges that differ in one thing, and voting on whether that thing matters.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::names::{is_per_call, is_price, may_choose_reply};
use super::{MAX_NAMES, Pairs, Votes, entry};
use crate::policy::compare::Sample;
use crate::policy::compare::digest::{Paths, mix, of_text};
use crate::policy::compare::fields::Fields;
use crate::policy::compare::model::{Id, Records};
use crate::runtime::clock::Timestamp;

/// Two exchanges make a pair if they are within a lifetime of each other, or within this.
const LEAST_HORIZON: Duration = Duration::from_secs(120);

/// The pairs after which a field of the reply that has always differed is taken to always differ.
const SETTLED: u32 = 4;

/// The most replies whose paths are remembered.
const MAX_REPLIES: usize = 512;

/// One node's memory of recent exchanges. It holds digests and names.
#[derive(Default)]
pub(crate) struct PairFinder {
    /// The last exchange that had some things in common, by a digest of those.
    recent: Records<Recent>,
    /// The values that fields and headers have had.
    values: Records<()>,
    /// For each field and header, how many values it has had, and how many of them were repeats.
    repeats: BTreeMap<String, (u32, u32)>,
    /// The digests of the last reply's paths, by a digest of its request.
    replies: BTreeMap<Id, Vec<(Id, u64)>>,
    /// For each path of the replies, how many pairs had it, and in how many it differed.
    reply_paths: BTreeMap<String, (u32, u32)>,
    /// For each header, the pairs in which it and the reply differed, and those in which the reply
    /// went with it.
    header_trials: BTreeMap<String, (u32, u32)>,
}

#[derive(Clone, Copy)]
struct Recent {
    at: Timestamp,
    value: u64,
    reply: u64,
    /// The last reply before that which was another.
    former_reply: Option<u64>,
    /// When a cache that ignored the field would have fetched.
    fetched_at: Timestamp,
}

/// The exchange that is being paired.
struct Current<'a> {
    fields: &'a Fields,
    at: Timestamp,
    life: Duration,
    /// The reply's digest, without the fields that differ on every call.
    reply: u64,
    /// Differs once other fields are left out, so that unlike digests are never paired.
    epoch: u64,
    /// How many misses it stands for. Zero if it is a hit.
    misses: f64,
}

fn sum<'a>(fields: impl Iterator<Item = (&'a String, &'a u64)>) -> u64 {
    fields.fold(0, |all, (name, value)| all.wrapping_add(mix(of_text(name), *value)))
}

/// Counts one more case, and whether it held. Both counts are halved now and then, so old cases fade.
fn tally((all, held): &mut (u32, u32), holds: bool) {
    (*all, *held) = (*all + 1, *held + u32::from(holds));
    if *all > 1000 {
        (*all, *held) = (*all / 2, *held / 2);
    }
}

impl PairFinder {
    /// `misses` is how many misses the exchange stands for, and `weight` how many requests.
    pub fn add(&mut self, sample: &Sample, (misses, weight): (f64, f64), votes: &mut Votes) {
        let Some(fields) = &sample.fields else { return };
        let (at, life) = (sample.reply.at, sample.reply.life.duration());
        self.count_repeats(&fields.keyed, "", Some(votes));
        self.count_repeats(&fields.headers, ":", None);
        self.pair_replies(fields, votes);

        let has_differed = |(pairs, differed): (u32, u32)| differed * 10 >= pairs * 9;
        let noisy = self
            .reply_paths
            .iter()
            .filter(|(path, count)| has_differed(**count) && !is_price(path));
        if noisy
            .clone()
            .any(|(path, (pairs, _))| *pairs < SETTLED && fields.reply.paths.contains_key(path))
        {
            return;
        }
        let noisy: BTreeSet<_> =
            noisy.filter(|(_, count)| count.0 >= SETTLED).map(|(path, _)| path).collect();
        let epoch = noisy.iter().map(|path| of_text(path)).fold(0, mix);
        let steady = fields.reply.paths.iter().filter(|(path, _)| !noisy.contains(path));
        let reply = match steady.clone().count() {
            all if all == fields.reply.paths.len() || all == 0 => fields.reply.digest,
            _ => sum(steady),
        };
        let current = Current { fields, at, life, reply, epoch, misses };
        self.pair_fields(&current, votes);
        self.pair_headers(&current, weight, votes);
    }

    /// `prefix` tells headers from fields of the same name.
    fn count_repeats(&mut self, fields: &Paths, prefix: &str, mut votes: Option<&mut Votes>) {
        for (name, value) in fields {
            let marked = format!("{prefix}{name}");
            let id = mix(of_text(&marked), *value);
            let is_repeat = self.values.get(id, |()| ()).is_some();
            self.values.insert(id, ());
            if let Some(count) = entry(&mut self.repeats, &marked) {
                tally(count, is_repeat);
            }
            if let Some(field) = votes.as_mut().and_then(|votes| entry(&mut votes.fields, name)) {
                field.seen += 1;
                field.repeats += u64::from(is_repeat);
            }
        }
    }

    fn is_always_new(&self, marked: &str) -> bool {
        let is_new = |(seen, repeats): &(u32, u32)| {
            repeats * 10 <= *seen && (*seen >= 8 || is_per_call(marked))
        };
        self.repeats.get(marked).is_some_and(is_new)
    }

    fn chooses_reply(&self, header: &str) -> bool {
        let is_proven =
            |(trials, proofs): &(u32, u32)| *proofs >= SETTLED && proofs * 4 >= trials * 3;
        self.header_trials.get(header).is_some_and(is_proven)
    }

    /// A digest of the request without the fields that are named like a request id, and act so.
    fn search(&self, fields: &Fields) -> Id {
        let counts = |name: &str| !(is_per_call(name) && self.is_always_new(name));
        mix(fields.rest, sum(fields.keyed.iter().filter(|(name, _)| counts(name))))
    }

    /// Compares the reply, path by path, with the last one to the same request and headers.
    fn pair_replies(&mut self, fields: &Fields, votes: &mut Votes) {
        let headers =
            fields.headers.iter().filter(|(name, _)| !self.is_always_new(&format!(":{name}")));
        let id = mix(self.search(fields), sum(headers));
        let paths = &fields.reply.paths;
        let own = paths.iter().map(|(path, value)| (of_text(path), *value)).collect();
        let last: BTreeMap<_, _> = self.replies.insert(id, own).into_iter().flatten().collect();
        if self.replies.len() > MAX_REPLIES {
            // The lowest ids stay, which samples the requests.
            self.replies.pop_last();
        }
        for (path, value) in paths {
            let Some(differs) = last.get(&of_text(path)).map(|last| last != value) else {
                continue;
            };
            if let Some(count) = entry(&mut self.reply_paths, path) {
                tally(count, differs);
            }
            if let Some(votes) = entry(&mut votes.reply_paths, path) {
                votes.pairs += 1;
                votes.differed += u64::from(differs);
            }
        }
    }

    /// Pairs the request with the last one that differed in a single field, and with the last that
    /// differed in no more than that field and those which are new on every call.
    fn pair_fields(&self, current: &Current<'_>, votes: &mut Votes) {
        let Fields { keyed, rest, dates, headers, .. } = current.fields;
        let is_noise = |name: &str| self.is_always_new(name) && !may_choose_reply(name);
        let noise = sum(keyed.iter().filter(|(name, _)| is_noise(name)));
        let all = sum(keyed.iter());
        // Replies that differ for a header's sake say nothing about a field.
        let rest = mix(*rest, sum(headers.iter().filter(|(name, _)| self.chooses_reply(name))));
        for (name, value) in keyed {
            let Some(field) = entry(&mut votes.fields, name) else { continue };
            field.is_date |= dates.contains(name);
            let own = mix(of_text(name), *value);
            let id = |others| [rest, of_text(name), others].into_iter().fold(current.epoch, mix);
            self.vote(id(all.wrapping_sub(own)), *value, current, &mut field.alone);
            let other_noise = if is_noise(name) { noise.wrapping_sub(own) } else { noise };
            if other_noise != 0 {
                let others = all.wrapping_sub(own).wrapping_sub(other_noise);
                self.vote(mix(id(others), 1), *value, current, &mut field.together);
            }
        }
    }

    /// Makes the exchange the last one of `id`, and returns the one before if that is recent.
    fn succeed(&self, id: Id, value: u64, current: &Current<'_>) -> Option<Recent> {
        let Current { at, life, reply, .. } = *current;
        let is_recent = |last: &Recent| at.since(last.at) <= life.max(LEAST_HORIZON);
        let last = self.recent.get(id, |last| *last).filter(is_recent);
        let former_reply =
            last.and_then(|last| Some(last.reply).filter(|it| *it != reply).or(last.former_reply));
        let fetched_at = last.map(|last| last.fetched_at).filter(|fetched| at < *fetched + life);
        let own = Recent { at, value, reply, former_reply, fetched_at: fetched_at.unwrap_or(at) };
        self.recent.insert(id, own);
        last
    }

    fn vote(&self, id: Id, value: u64, current: &Current<'_>, pairs: &mut Pairs) {
        let Some(last) = self.succeed(id, value, current) else { return };
        if current.at < last.fetched_at + current.life {
            pairs.spared_misses += current.misses;
        }
        if last.value == value {
            return;
        }
        if last.reply != current.reply {
            pairs.differing += 1;
            // Time does not explain a reply that comes back, nor two that differ at one moment.
            let is_at_once = current.at.since(last.at) < Duration::from_secs(1);
            pairs.unexplained += u64::from(is_at_once || last.former_reply == Some(current.reply));
        } else if current.fields.reply.has_content {
            pairs.same += 1;
            pairs.note_reply(current.reply);
        }
    }

    /// A header chooses the reply if, after a request with another value and another reply, the
    /// reply is again the one that this value got before.
    fn pair_headers(&mut self, current: &Current<'_>, weight: f64, votes: &mut Votes) {
        let search = mix(self.search(current.fields), current.epoch);
        let mut trials = std::mem::take(&mut self.header_trials);
        let known = self.repeats.keys().filter(|marked| !self.is_always_new(marked));
        for name in known.filter_map(|marked| marked.strip_prefix(':')).take(MAX_NAMES / 8) {
            let value = current.fields.headers.get(name).copied().unwrap_or_default();
            let id = mix(mix(search, 2), of_text(name));
            let (last, own) =
                (self.succeed(id, value, current), self.succeed(mix(id, value), value, current));
            if let Some((last, own)) = last.zip(own)
                && last.value != value
                && last.reply != current.reply
                && let Some(header) = entry(&mut votes.headers, name)
            {
                header.trials += 1;
                header.proofs += u64::from(own.reply == current.reply);
                header.wrong_replies += weight;
                if let Some(count) = entry(&mut trials, name) {
                    tally(count, own.reply == current.reply);
                }
            }
        }
        self.header_trials = trials;
    }
}

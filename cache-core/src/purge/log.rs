//! The purge log in Redis: a stream of events, and a hash of the nodes that read it.
//!
//! Each node has a consumer group, whose last-delivered id is its acknowledgement. A node reads by
//! its own position rather than the group's, so a reply lost on the way can never skip an event.

use std::sync::Arc;
use std::time::Duration;

use redis::FromRedisValue;
use serde::Serialize;

use super::event::{Event, Malformed};
use super::position::{Position, StreamId};
use super::sync_state::GRACE;
use crate::Node;
use crate::metrics;
use crate::redis::{Command, Line, Redis, RedisError, Script, TrafficClass};

static JOIN: Script = Script::new(include_str!("join.lua"));
static SYNC: Script = Script::new(include_str!("sync.lua"));
static ROSTER: Script = Script::new(include_str!("roster.lua"));

pub(super) const BATCH: usize = 1000;

/// How often an idle node shows that it is alive.
const BEAT: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_millis(1500);

pub(super) struct Log {
    pub redis: Arc<Redis>,
    /// The follower's own, since it blocks.
    line: Line,
    stream: String,
    fleet: String,
    /// The node's name and a number of this process, so that two of one name share no group.
    member: String,
    address: String,
    max_len: usize,
}

pub(super) struct Peer {
    member: String,
    pub address: String,
    pub silence: Duration,
}

/// Whom a beat may strike off the fleet.
#[derive(Clone, Copy)]
pub(super) struct Reaping {
    /// Any node silent for this long.
    pub silent: Option<Duration>,
    /// A namesake at this very address, at once. One elsewhere goes after [`GRACE`].
    pub predecessor: bool,
}

pub(super) struct Batch {
    /// `None` marks the start of an epoch.
    pub events: Vec<(StreamId, Option<Result<Event, Malformed>>)>,
    pub peers: Vec<Peer>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Member {
    pub name: String,
    pub address: String,
    /// Events that it has yet to acknowledge, counted up to 1,000.
    pub lag: usize,
    pub silent_ms: u64,
    /// Another node has the same name.
    pub duplicate: bool,
    #[serde(skip)]
    pub(super) acked: StreamId,
}

pub(super) struct Roster {
    pub members: Vec<Member>,
    pub includes_this_node: bool,
    pub event_rolled_back: bool,
}

fn name_of(member: &str) -> &str {
    member.rsplit_once('#').map_or(member, |(name, _)| name)
}

impl Peer {
    pub fn name(&self) -> &str {
        name_of(&self.member)
    }
}

impl Log {
    pub fn new(redis: Arc<Redis>, node: &Node, max_len: usize) -> Self {
        let stream = format!("{}:purges", redis.prefix());
        Self {
            line: redis.own_line(),
            redis,
            fleet: format!("{{{stream}}}:fleet"),
            stream,
            member: format!("{}#{:08x}", node.name, fastrand::u32(..)),
            address: node.address.clone(),
            max_len,
        }
    }

    fn script(&self, script: &'static Script) -> Command {
        script.on(&[&self.stream, &self.fleet])
    }

    async fn follow<T: FromRedisValue>(&self, command: Command) -> Result<T, RedisError> {
        self.line.run(&command, PATIENCE).await.inspect_err(|error| self.redis.count(error))
    }

    pub async fn append(&self, event: &Event) -> Result<StreamId, RedisError> {
        let _timer = metrics::PURGE_PUBLISH_SECONDS.start_timer();
        let command = Command::new("XADD").arg(&self.stream).arg("*").arg(event.to_fields());
        self.redis.run(TrafficClass::Background, command).await
    }

    /// The start of the log, in a new epoch if `known` shows that events have been lost.
    pub async fn join(&self, known: Position, peers: &[Peer]) -> Result<Position, RedisError> {
        let peers: Vec<_> = peers.iter().map(|peer| (&peer.member, &peer.address)).collect();
        let command = self.script(&JOIN).arg(known.epoch).arg(known.id.to_string()).arg(peers);
        let (epoch, id) = self.follow(command).await?;
        Ok(Position { epoch, id })
    }

    /// Acknowledges `applied` and reads on. `None` if the log no longer leads on from there.
    pub async fn sync(
        &self,
        applied: Position,
        reap: Reaping,
    ) -> Result<Option<Batch>, RedisError> {
        type Reply = (Vec<(StreamId, Vec<Vec<u8>>)>, Vec<(String, String, u64)>);
        let millis = |time: Option<Duration>| time.map_or(-1, |time| time.as_millis() as i64);
        let command = (self.script(&SYNC).arg(&self.member).arg(&self.address))
            .arg((applied.epoch, applied.id.to_string(), BATCH, self.max_len))
            .arg((millis(reap.silent), millis(Some(GRACE)), reap.predecessor));
        let reply: Option<Reply> = self.follow(command).await?;
        Ok(reply.map(|(events, peers)| Batch {
            events: events.into_iter().map(|(id, words)| (id, read_event(id, words))).collect(),
            peers: (peers.into_iter())
                .map(|(member, address, silence)| Peer {
                    member,
                    address,
                    silence: Duration::from_millis(silence),
                })
                .collect(),
        }))
    }

    /// Returns when there is an event after `applied`, or it is time for the next beat.
    pub async fn wait(&self, applied: StreamId) -> Result<(), RedisError> {
        let block = ("COUNT", 1, "BLOCK", BEAT.as_millis() as u64);
        let from = ("STREAMS", &self.stream, applied.to_string());
        self.follow(Command::new("XREAD").arg(block).arg(from)).await
    }

    pub async fn roster(&self, event: StreamId, with_lag: bool) -> Result<Roster, RedisError> {
        type Row = (String, String, u64, StreamId, usize);
        let command = self.script(&ROSTER).arg(event.to_string());
        let command = command.arg(if with_lag { BATCH } else { 0 });
        let (event_rolled_back, rows): (bool, Vec<Row>) =
            self.redis.run(TrafficClass::Background, command).await?;
        let named = |name| rows.iter().filter(|row| name_of(&row.0) == name).count();
        let mut members: Vec<_> = (rows.iter())
            .map(|&(ref member, ref address, silent_ms, acked, lag)| Member {
                name: name_of(member).to_owned(),
                address: address.clone(),
                duplicate: named(name_of(member)) > 1,
                lag,
                silent_ms,
                acked,
            })
            .collect();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        let includes_this_node = rows.iter().any(|row| row.0 == self.member);
        Ok(Roster { members, includes_this_node, event_rolled_back })
    }

    pub async fn leave(&self) -> Result<(), RedisError> {
        let destroy = Command::new("XGROUP").arg(("DESTROY", &self.stream, &self.member));
        let forget = Command::new("HDEL").arg((&self.fleet, &self.member));
        self.redis.run::<()>(TrafficClass::Background, forget).await?;
        self.redis.run(TrafficClass::Background, destroy).await
    }
}

fn read_event(id: StreamId, words: Vec<Vec<u8>>) -> Option<Result<Event, Malformed>> {
    if words.len() == 2 && words[0] == b"epoch" {
        return None;
    }
    let Ok(words) = words.into_iter().map(String::from_utf8).collect::<Result<Vec<_>, _>>() else {
        return Some(Err(Malformed::Binary));
    };
    let mut words = words.into_iter();
    let fields = std::iter::from_fn(|| words.next().zip(words.next())).collect();
    Some(Event::from_fields(id.to_string(), fields))
}

//! The task that reads the log into this node's table and acknowledges what it has applied.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::event::{Event, Malformed};
use super::log::{BATCH, Peer, Reaping};
use super::{Fleet, Ledger, Purge, StreamId};
use crate::metrics;
use crate::redis::RedisError;

const RETRY: Duration = Duration::from_millis(100);

/// This many events in one beat are a storm, which is cheaper to read in batches.
const STORM: usize = 4;
const STORM_PACE: Duration = Duration::from_millis(5);

/// Three missed beats.
const PRESUMED_GONE: Duration = Duration::from_millis(1500);

pub(super) struct Follower {
    ledger: Arc<Ledger>,
    fleet: Arc<Fleet>,
    peers: Vec<Peer>,
    /// Since when the log has answered without a break.
    connected: Option<Instant>,
    starting: bool,
    failing: bool,
    namesake: bool,
}

impl Follower {
    pub fn new(ledger: Arc<Ledger>, fleet: Arc<Fleet>) -> Self {
        Self {
            ledger,
            fleet,
            peers: Vec::new(),
            connected: None,
            starting: true,
            failing: false,
            namesake: false,
        }
    }

    /// Reads to the end of the log, or until Redis fails. A busy log has no lasting end, so a
    /// node that is starting settles for having met it twice.
    pub async fn catch_up(&mut self) -> bool {
        let mut met_end = false;
        loop {
            let began = Instant::now();
            match self.beat().await {
                // A short batch was the end of the log. One more beat acknowledges it.
                Ok(Some(read)) if read < BATCH => {
                    self.fleet.sync_state.record(began, true);
                    match read {
                        0 => return true,
                        STORM.. => tokio::time::sleep(STORM_PACE).await,
                        _ => {}
                    }
                    if std::mem::replace(&mut met_end, true) && self.starting {
                        return true;
                    }
                }
                Ok(_) => {}
                Err(error) => {
                    self.failed(began, &error);
                    return false;
                }
            }
        }
    }

    pub async fn run(mut self) {
        self.starting = false;
        loop {
            let current = self.catch_up().await;
            if !current || !self.fleet.log.redis.is_healthy() {
                let redis = Arc::clone(&self.fleet.log.redis);
                tokio::spawn(async move { redis.probe().await });
            }
            let applied = self.ledger.table.snapshot().position.id;
            // A failed wait is no news yet: the next beat tells whether the log is still there.
            if !current || self.fleet.log.wait(applied).await.is_err() {
                tokio::time::sleep(RETRY).await;
            }
        }
    }

    /// The number of events applied, or `None` if the node had to find its place again.
    async fn beat(&mut self) -> Result<Option<usize>, RedisError> {
        let (log, table) = (&self.fleet.log, &self.ledger.table);
        let applied = table.snapshot().position;
        let Some(batch) = log.sync(applied, self.reaping()).await? else {
            self.fleet.sync_state.lose_place();
            table.restart(log.join(applied, &self.peers).await?);
            if applied.epoch != 0 {
                metrics::PURGE_RESETS.inc();
                tracing::warn!("the purge log has lost events; this node's entries are dropped");
            }
            return Ok(None);
        };
        self.connected.get_or_insert_with(Instant::now);
        if std::mem::take(&mut self.failing) {
            tracing::info!("the purge log is in reach again");
        }
        self.meet(batch.peers);
        let read = batch.events.len();
        for (id, event) in batch.events {
            self.apply(id, event);
        }
        self.fleet.applied.send_replace(self.ledger.table.snapshot().position);
        tokio::task::yield_now().await;
        Ok(Some(read))
    }

    fn reaping(&self) -> Reaping {
        let Fleet { node_timeout, .. } = *self.fleet;
        // After an outage every node looks silent, so only a node that was listening may judge.
        let listening = self.connected.is_some_and(|since| since.elapsed() > node_timeout);
        // This process holds the address now, so an earlier one is dead, unless it handed over.
        let predecessor = self.connected.is_none() && !self.ledger.node.overlaps;
        Reaping { silent: listening.then_some(node_timeout), predecessor }
    }

    fn meet(&mut self, peers: Vec<Peer>) {
        let node = &self.ledger.node;
        let live = || peers.iter().filter(|peer| peer.silence < PRESUMED_GONE);
        let namesake = live().find(|p| p.name() == node.name && p.address != node.address);
        if let (Some(peer), false) = (namesake, self.namesake) {
            tracing::error!(node = node.name, other = peer.address, "two nodes have one name");
        }
        self.namesake = namesake.is_some();
        self.fleet.size.set(peers.len() + 1);
        self.peers = peers;
    }

    fn apply(&self, id: StreamId, event: Option<Result<Event, Malformed>>) {
        let count = |result| metrics::PURGE_EVENTS.with_label_values(&[result]).inc();
        let table = &self.ledger.table;
        // History that is replayed at start-up is no news, and would flood the log.
        let live = self.fleet.sync_state.may_serve();
        match event {
            None => table.skip(id),
            Some(Ok(event)) if self.ledger.audit.has_applied(&event) => {
                count("duplicate");
                table.skip(id);
            }
            Some(Ok(event)) => {
                count("applied");
                if live {
                    let delay = crate::clock::Clock::default().now().since(id.time());
                    metrics::PURGE_APPLY_SECONDS.observe(delay.as_secs_f64());
                }
                self.ledger.apply(event, Some(id), live);
            }
            // What it covers is unknown, so it covers everything.
            Some(Err(Malformed::LaterVersion)) => {
                count("applied");
                table.apply(&Purge { all: true, ..Purge::default() }, Some(id), id.time());
            }
            Some(Err(cause)) => {
                count("malformed");
                tracing::warn!(%id, %cause, "skipped a malformed purge event");
                table.skip(id);
            }
        }
    }

    fn failed(&mut self, began: Instant, error: &RedisError) {
        self.fleet.sync_state.record(began, false);
        self.connected = None;
        if !std::mem::replace(&mut self.failing, true) {
            tracing::warn!(%error, "the purge log is out of reach; L2 is off until it is back");
        }
    }
}

//! A Redis command or a call of a Lua script, ready to send.

use std::sync::OnceLock;

use redis::{Arg, Cmd, ErrorKind, FromRedisValue, RedisResult, ServerErrorKind, ToRedisArgs};

use super::dial::Connection;

pub(crate) struct Script {
    source: &'static str,
    sha: OnceLock<String>,
}

impl Script {
    pub const fn new(source: &'static str) -> Self {
        Self { source, sha: OnceLock::new() }
    }

    /// The keys must share a hash tag, so that a cluster finds them on one shard.
    pub fn on(&'static self, keys: &[&str]) -> Command {
        let sha = self.sha.get_or_init(|| redis::Script::new(self.source).get_hash().to_owned());
        let command = Command::new("EVALSHA").arg(sha).arg(keys.len()).arg(keys);
        Command { script: Some(self.source), ..command }
    }
}

pub(crate) struct Command {
    words: Cmd,
    script: Option<&'static str>,
}

impl Command {
    pub fn new(name: &str) -> Self {
        // Room for a script with its keys, which would otherwise grow the buffer five times.
        let mut words = Cmd::with_capacity(12, 640);
        words.arg(name);
        Self { words, script: None }
    }

    pub fn arg(mut self, arg: impl ToRedisArgs) -> Self {
        self.words.arg(arg);
        self
    }

    pub(super) async fn send<T: FromRedisValue>(&self, to: &mut Connection) -> RedisResult<T> {
        match (to.query(&self.words).await, self.script) {
            // `EVAL` loads it on the one shard that needs it; `SCRIPT LOAD` needs all of them up.
            (Err(error), Some(source))
                if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) =>
            {
                let mut eval = redis::cmd("EVAL");
                eval.arg(source);
                for word in self.words.args_iter().skip(2) {
                    if let Arg::Simple(word) = word {
                        eval.arg(word);
                    }
                }
                Box::pin(to.query(&eval)).await
            }
            (result, _) => result,
        }
    }
}

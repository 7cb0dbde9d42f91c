//! Telling a server what to do, behind the cache's back.

use super::{PATIENCE, Server, eventually};
use redis::{Client, FromRedisValue, RedisResult, Value};

impl Server {
    /// The words of `command` are separated by spaces, and `last` may hold any bytes.
    pub(crate) fn try_ask<T: FromRedisValue>(
        &self,
        command: &str,
        last: Option<&[u8]>,
    ) -> RedisResult<T> {
        let mut connection = Client::open(self.url())?.get_connection()?;
        connection.set_read_timeout(Some(PATIENCE))?;
        let words: Vec<&str> = command.split(' ').collect();
        redis::cmd(words[0])
            .arg(&words[1..])
            .arg(last)
            .query(&mut connection)
    }

    pub(crate) fn ask<T: FromRedisValue>(&self, command: &str) -> T {
        self.try_ask(command, None)
            .unwrap_or_else(|error| panic!("{command}: {error}"))
    }

    pub(crate) fn run(&self, command: &str) {
        self.ask::<Value>(command);
    }

    pub(crate) fn set(&self, key: &str, bytes: &[u8]) {
        self.try_ask::<()>(&format!("SET {key}"), Some(bytes))
            .unwrap();
    }

    /// Whether the key is there, on a replica or in a slot that is moving too.
    pub(crate) fn has(&self, key: &str) -> bool {
        !self.ask::<Vec<String>>(&format!("KEYS {key}")).is_empty()
    }

    /// How often it has run a command.
    pub(crate) fn calls(&self, command: &str) -> u64 {
        let stats: String = self.ask("INFO commandstats");
        let rest = stats.split(&format!("cmdstat_{command}:calls=")).nth(1);
        rest.map_or(0, |rest| rest.split(',').next().unwrap().parse().unwrap())
    }

    pub(crate) async fn wait_until_it_says(&self, command: &str, words: &str) {
        let says = async || {
            self.try_ask::<String>(command, None)
                .is_ok_and(|text| text.contains(words))
        };
        eventually(&format!("{words} in {command}"), says).await;
    }

    /// Has this replica keep its data, but hear no more from its primary.
    pub(crate) async fn stop_replicating(&self) {
        self.run("CONFIG SET masteruser nobody masterauth wrong");
        self.run("CLIENT KILL TYPE master");
        self.wait_until_it_says("INFO replication", "master_link_status:down")
            .await;
    }

    pub(crate) async fn replicate(&self, primary: &Server) {
        self.replicate_through(primary.port.number(), primary).await;
    }

    pub(crate) async fn replicate_through(&self, port: u16, primary: &Server) {
        self.run(&format!("REPLICAOF 127.0.0.1 {port}"));
        self.wait_until_it_says("INFO replication", "master_link_status:up")
            .await;
        primary
            .wait_until_it_says("INFO replication", "state=online")
            .await;
    }
}

//! One server, and asking it things.

mod info;
mod reply;

pub use info::{Info, part};
pub use reply::{Answer, Pipeline, Reply};

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use approx_evict::syntax::Settings;
use redis::{Connection, RedisResult, Value};

use crate::output::text::readable;

const REPLY_TIMEOUT: Duration = Duration::from_secs(3);
/// For a command that reads many keys, or writes a file.
pub const SLOW_REPLY_TIMEOUT: Duration = Duration::from_secs(120);
pub const NOT_LOADED: &str = "the module is not loaded";

/// The fields that the commands for the module go by. Managed services leave some of them out.
const MODULE_NEEDS: [&str; 9] = [
    "used_memory",
    "used_memory_startup",
    "used_memory_rss",
    "mem_not_counted_for_evict",
    "maxmemory",
    "evicted_keys",
    "expired_keys",
    "keyspace_hits",
    "keyspace_misses",
];

pub struct Node {
    pub address: String,
    pub info: Info,
    pub info_asked: Instant,
    /// The selected database.
    pub db: u32,
    /// `None` is no limit.
    pub commands_per_second: Option<f64>,
    /// Under that limit, when the next command may be sent.
    next_command: Instant,
    /// After a reply has failed to come, this is why. A late one would be taken for the next command's.
    connection: Result<Connection, String>,
}

impl Node {
    /// Its `info` is empty until `refresh`.
    pub fn new(address: String, connection: Connection) -> Self {
        Self {
            address,
            info: Info::default(),
            info_asked: Instant::now(),
            db: 0,
            commands_per_second: None,
            next_command: Instant::now(),
            connection: Ok(connection),
        }
    }

    /// Some sections of INFO, as they are now. An empty name stands for the usual ones.
    pub fn read_info(&mut self, sections: &[&str]) -> Result<Info> {
        let mut pipeline = Pipeline::default();
        for section in sections {
            pipeline.add(&[b"INFO", section.as_bytes()][..if section.is_empty() { 1 } else { 2 }]);
        }
        let mut info = Info::default();
        for (section, answer) in sections.iter().zip(self.exchange(&pipeline)?.0) {
            let text = match answer {
                Ok(value) => Reply(value).text(),
                Err(words) if section.is_empty() => bail!(words),
                // Some servers refuse a section that they do not know.
                Err(_) => continue,
            };
            let lines = text.lines().filter_map(|line| line.split_once(':'));
            info.0.extend(lines.map(|(name, value)| (name.into(), readable(value.as_bytes()))));
        }
        Ok(info)
    }

    pub fn refresh(&mut self) -> Result<()> {
        self.info_asked = Instant::now();
        self.info = self.read_info(&["", "approx"])?;
        ensure!(self.mode() == "sentinel" || self.info.0.contains_key("role"), "INFO lacks role");
        if self.has_module() {
            ensure!(!self.policy().is_empty(), "INFO lacks maxmemory_policy");
            for name in MODULE_NEEDS {
                self.info.given(name).with_context(|| format!("INFO lacks a number for {name}"))?;
            }
        }
        Ok(())
    }

    pub fn select(&mut self, db: u32) -> Result<()> {
        if self.db != db {
            self.ask(&["SELECT", &db.to_string()])
                .with_context(|| format!("cannot select database {db}"))?;
            self.db = db;
        }
        Ok(())
    }

    pub fn ask(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Reply> {
        self.ask_within(REPLY_TIMEOUT, words)
    }

    pub fn ask_within(&mut self, limit: Duration, words: &[impl AsRef<[u8]>]) -> Result<Reply> {
        let mut pipeline = Pipeline::default();
        pipeline.add(&Vec::from_iter(words.iter().map(AsRef::as_ref)));
        match self.exchange_within(limit, &pipeline)?.0.remove(0) {
            Ok(value) => Ok(Reply(value)),
            Err(words) if words.contains("unknown command 'APPROX") && !self.has_module() => {
                bail!(NOT_LOADED)
            }
            Err(words) => bail!(words),
        }
    }

    /// An answer for each command, and the time until the first of them came.
    pub fn exchange(&mut self, pipeline: &Pipeline) -> Result<(Vec<Answer>, Duration)> {
        self.exchange_within(REPLY_TIMEOUT, pipeline)
    }

    pub fn exchange_within(
        &mut self,
        limit: Duration,
        pipeline: &Pipeline,
    ) -> Result<(Vec<Answer>, Duration)> {
        if let Some(rate) = self.commands_per_second {
            std::thread::sleep(self.next_command.saturating_duration_since(Instant::now()));
            self.next_command =
                Instant::now() + Duration::from_secs_f64(pipeline.commands as f64 / rate);
        }
        let connection = self.connection.as_mut().map_err(|cause| anyhow!(cause.clone()))?;
        let cause = match exchange(connection, limit, pipeline) {
            Ok(answered) => return Ok(answered),
            Err(error) if error.is_timeout() => format!(
                "it took the connection, but timed out with no answer in {} seconds; it is stopped, hung or busy",
                limit.as_secs()
            ),
            Err(error) => format!("the connection broke: {error}"),
        };
        self.connection = Err(cause.clone());
        bail!(cause)
    }

    /// As `ask`, with the node's address in any error.
    pub fn must(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Reply> {
        self.ask(words).with_context(|| self.address.clone())
    }

    /// As `must`, for a command that reads many keys.
    pub fn scan(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Reply> {
        self.ask_within(SLOW_REPLY_TIMEOUT, words).with_context(|| self.address.clone())
    }

    pub fn is_connected(&self) -> bool {
        self.connection.is_ok()
    }

    /// `standalone`, `cluster` or `sentinel`.
    pub fn mode(&self) -> &str {
        self.info.0.get("server_mode").map_or(self.info.text("redis_mode"), String::as_str)
    }

    pub fn is_primary(&self) -> bool {
        self.info.text("role") == "master"
    }

    pub fn role(&self) -> &'static str {
        if self.is_primary() { "primary" } else { "replica" }
    }

    pub fn has_module(&self) -> bool {
        !self.info.text("approx_state").is_empty()
    }

    pub fn maxmemory(&self) -> f64 {
        self.info.number("maxmemory")
    }

    /// `approx.maxmemory` in bytes, or 0.
    pub fn level(&self) -> f64 {
        self.info.number("approx_maxmemory")
    }

    pub fn policy(&self) -> &str {
        self.info.text("maxmemory_policy")
    }

    /// Whether the module deletes keys of its own accord.
    pub fn has_budgets(&self) -> bool {
        self.level() > 0.0 || self.info.number("approx_budgets") > 0.0
    }

    /// The `approx.*` configs, by their names without that.
    pub fn configs(&mut self) -> Result<BTreeMap<String, String>> {
        let words: Vec<_> =
            self.ask(&["CONFIG", "GET", "approx.*"])?.items().map(|word| word.text()).collect();
        let pairs = words.as_chunks().0.iter();
        Ok(pairs
            .filter_map(|[name, value]| Some((name.strip_prefix("approx.")?.into(), value.clone())))
            .collect())
    }

    pub fn settings(&mut self) -> Result<Settings> {
        self.configs().map(|configs| settings_of(&configs)).with_context(|| self.address.clone())
    }
}

fn exchange(
    connection: &mut Connection,
    limit: Duration,
    pipeline: &Pipeline,
) -> RedisResult<(Vec<Answer>, Duration)> {
    connection.set_read_timeout(Some(limit))?;
    connection.set_write_timeout(Some(limit))?;
    let (sent, mut wait, mut answers) =
        (Instant::now(), None, Vec::with_capacity(pipeline.commands));
    connection.send_packed_command(&pipeline.packed)?;
    for _ in 0..pipeline.commands {
        answers.push(match connection.recv_response()? {
            Value::ServerError(error) => Err(readable(
                format!("{} {}", error.code(), error.details().unwrap_or("")).as_bytes(),
            )),
            value => Ok(value),
        });
        wait.get_or_insert_with(|| sent.elapsed());
    }
    Ok((answers, wait.unwrap_or_default()))
}

/// A config that a later module has added is left out.
pub fn settings_of(configs: &BTreeMap<String, String>) -> Settings {
    let mut settings = Settings::default();
    configs.iter().for_each(|(name, value)| _ = settings.set(name, value.as_bytes()));
    settings
}

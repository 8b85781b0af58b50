//! One server, and reading what it answers.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use approx_evict::syntax::Settings;
use redis::{Connection, RedisError, Value};

use crate::text::readable;

const REPLY_TIMEOUT: Duration = Duration::from_secs(3);
/// For a command that reads many keys, or writes a file.
pub const SLOW_REPLY_TIMEOUT: Duration = Duration::from_secs(120);
pub const NOT_LOADED: &str = "the module is not loaded";

#[derive(Clone)]
pub struct Reply(Value);

impl Reply {
    /// Empty unless it is a string or a number.
    pub fn bytes(&self) -> Vec<u8> {
        redis::from_redis_value_ref(&self.0)
            .ok()
            .filter(|_| !matches!(self.0, Value::Array(_)))
            .unwrap_or_default()
    }

    pub fn text(&self) -> String {
        redis::from_redis_value_ref(&self.0)
            .unwrap_or_else(|_| String::from_utf8_lossy(&self.bytes()).into_owned())
    }

    pub fn items(&self) -> impl Iterator<Item = Self> + use<> {
        Vec::from(self.0.as_sequence().unwrap_or_default()).into_iter().map(Self)
    }

    pub fn field(&self, name: &str) -> Result<Self> {
        let mut pairs = self.0.as_map_iter().into_iter().flatten();
        let found = pairs.find(
            |(field, _)| matches!(field, Value::BulkString(field) if field == name.as_bytes()),
        );
        found.map(|(_, value)| Self(value.clone())).with_context(|| {
            format!("a reply lacks the field {name}; the module may be older than this tool")
        })
    }

    /// `None` if the field is nil.
    pub fn optional_number(&self, field: &str) -> Result<Option<f64>> {
        let value = Some(self.field(field)?).filter(|value| value.0 != Value::Nil);
        let number = value.map(|value| value.text().parse()).transpose();
        number.with_context(|| format!("the field {field} of a reply is no number"))
    }

    pub fn number(&self, field: &str) -> Result<f64> {
        self.optional_number(field)?.with_context(|| format!("the field {field} of a reply is nil"))
    }
}

/// The lines of INFO. It leaves out those of whatever is switched off, so they read as empty or as 0.
#[derive(Default)]
pub struct Info(pub BTreeMap<String, String>);

impl Info {
    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn number(&self, name: &str) -> f64 {
        self.text(name).parse().unwrap_or(0.0)
    }

    /// The names that go on from `prefix`, with their values.
    pub fn starting<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0
            .iter()
            .filter_map(move |(name, value)| Some((name.strip_prefix(prefix)?, value.as_str())))
    }

    /// `keys` or `expires`, over all databases.
    pub fn keyspace_total(&self, name: &str) -> f64 {
        self.starting("db").filter_map(|(_, line)| part(line, name).parse::<f64>().ok()).sum()
    }

    /// What the server compares with `maxmemory`.
    pub fn counted_memory(&self) -> f64 {
        self.number("used_memory") - self.number("mem_not_counted_for_evict")
    }
}

/// From a line of the form `a=1,b=2`.
pub fn part<'a>(line: &'a str, name: &str) -> &'a str {
    line.split(',').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')).unwrap_or("")
}

pub struct Node {
    pub address: String,
    pub info: Info,
    /// After a reply has failed to come, this is why. A late one would be taken for the next command's.
    connection: Result<Connection, String>,
}

impl Node {
    /// Its `info` is empty until `refresh`.
    pub fn new(address: String, connection: Connection) -> Self {
        Self { address, info: Info::default(), connection: Ok(connection) }
    }

    pub fn refresh(&mut self) -> Result<()> {
        let mut info = Info::default();
        for command in [&["INFO"][..], &["INFO", "approx"]] {
            let text = self.ask(command)?.text();
            let lines = text.lines().filter_map(|line| line.split_once(':'));
            info.0.extend(lines.map(|(name, value)| (name.into(), readable(value.as_bytes()))));
        }
        self.info = info;
        for name in ["role", "used_memory", "maxmemory", "maxmemory_policy"] {
            ensure!(
                self.mode() == "sentinel" || self.info.0.contains_key(name),
                "INFO lacks {name}"
            );
        }
        Ok(())
    }

    pub fn ask(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Reply> {
        self.ask_within(Some(REPLY_TIMEOUT), words)
    }

    pub fn ask_within(
        &mut self,
        limit: Option<Duration>,
        words: &[impl AsRef<[u8]>],
    ) -> Result<Reply> {
        let connection = self.connection.as_mut().map_err(|cause| anyhow!(cause.clone()))?;
        let mut command = redis::Cmd::new();
        words.iter().for_each(|word| _ = command.arg(word.as_ref()));
        connection.set_read_timeout(limit)?;
        connection.set_write_timeout(Some(REPLY_TIMEOUT))?;
        let error: RedisError = match command.query(connection) {
            Ok(value) => return Ok(Reply(value)),
            Err(error) => error,
        };
        let cause = match error.code().zip(error.detail()) {
            Some((_, detail))
                if detail.contains("unknown command 'APPROX") && !self.has_module() =>
            {
                bail!(NOT_LOADED)
            }
            Some((code, detail)) => bail!("{code} {}", readable(detail.as_bytes())),
            None if error.is_timeout() => format!(
                "it took the connection, but timed out with no answer in {} seconds; it is stopped, hung or busy",
                limit.unwrap_or_default().as_secs()
            ),
            None => error.to_string(),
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
        self.ask_within(Some(SLOW_REPLY_TIMEOUT), words).with_context(|| self.address.clone())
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

/// A config that a later module has added is left out.
pub fn settings_of(configs: &BTreeMap<String, String>) -> Settings {
    let mut settings = Settings::default();
    configs.iter().for_each(|(name, value)| _ = settings.set(name, value.as_bytes()));
    settings
}

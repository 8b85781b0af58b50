//! One server, and reading what it answers.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use approx_evict::syntax::Settings;
use redis::{Connection, Value};

use crate::text::readable;

const REPLY_TIMEOUT: Duration = Duration::from_secs(60);
pub const NOT_LOADED: &str = "the module is not loaded";

/// What is missing or of another type reads as empty or as 0.
#[derive(Clone)]
pub struct Reply(Value);

impl Reply {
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

    pub fn items(&self) -> impl Iterator<Item = Self> {
        self.0.as_sequence().unwrap_or_default().iter().cloned().map(Self)
    }

    pub fn field(&self, name: &str) -> Self {
        let mut pairs = self.0.as_map_iter().into_iter().flatten();
        let found = pairs.find(
            |(field, _)| matches!(field, Value::BulkString(field) if field == name.as_bytes()),
        );
        Self(found.map_or(Value::Nil, |(_, value)| value.clone()))
    }

    pub fn number(&self, field: &str) -> f64 {
        self.field(field).text().parse().unwrap_or(0.0)
    }
}

/// The lines of INFO.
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
}

/// From a line of the form `a=1,b=2`.
pub fn part<'a>(line: &'a str, name: &str) -> &'a str {
    line.split(',').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')).unwrap_or("")
}

pub struct Node {
    pub address: String,
    pub info: Info,
    connection: Connection,
}

impl Node {
    pub fn new(address: String, connection: Connection) -> Result<Self> {
        connection.set_read_timeout(Some(REPLY_TIMEOUT))?;
        let mut node = Self { address, info: Info::default(), connection };
        for command in [&["INFO"][..], &["INFO", "approx"]] {
            let text = node.ask(command)?.text();
            let lines = text.lines().filter_map(|line| line.split_once(':'));
            node.info
                .0
                .extend(lines.map(|(name, value)| (name.into(), readable(value.as_bytes()))));
        }
        Ok(node)
    }

    pub fn ask(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Reply> {
        let mut command = redis::Cmd::new();
        words.iter().for_each(|word| _ = command.arg(word.as_ref()));
        command.query(&mut self.connection).map(Reply).map_err(|error| {
            match error.code().zip(error.detail()) {
                Some((_, detail)) if detail.contains("unknown command 'APPROX") => {
                    anyhow!(NOT_LOADED)
                }
                Some((code, detail)) => anyhow!("{code} {}", readable(detail.as_bytes())),
                None => anyhow!("{error}"),
            }
        })
    }

    /// As `ask`, with the node's address in any error.
    pub fn must(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Reply> {
        self.ask(words).with_context(|| self.address.clone())
    }

    pub fn wait_without_limit(&mut self) -> Result<()> {
        Ok(self.connection.set_read_timeout(None)?)
    }

    /// `standalone`, `cluster` or `sentinel`.
    pub fn mode(&self) -> &str {
        self.info.0.get("server_mode").map_or(self.info.text("redis_mode"), String::as_str)
    }

    pub fn is_primary(&self) -> bool {
        self.info.text("role") == "master"
    }

    pub fn has_module(&self) -> bool {
        !self.info.text("approx_state").is_empty()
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
}

/// A config that a later module has added is left out.
pub fn settings_of(configs: &BTreeMap<String, String>) -> Settings {
    let mut settings = Settings::default();
    configs.iter().for_each(|(name, value)| _ = settings.set(name, value.as_bytes()));
    settings
}

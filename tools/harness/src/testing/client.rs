use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use redis::{ConnectionAddr, IntoConnectionInfo, Value};

/// A command: a line to split at spaces, or its words one by one.
pub trait Words {
    fn command(&self) -> redis::Cmd;
}

fn command_of<W: AsRef<[u8]>>(words: impl IntoIterator<Item = W>) -> redis::Cmd {
    let mut command = redis::Cmd::new();
    for word in words {
        command.arg(word.as_ref());
    }
    command
}

impl Words for &str {
    fn command(&self) -> redis::Cmd {
        command_of(self.split_whitespace())
    }
}

impl Words for String {
    fn command(&self) -> redis::Cmd {
        self.as_str().command()
    }
}

impl<W: AsRef<[u8]>, const N: usize> Words for [W; N] {
    fn command(&self) -> redis::Cmd {
        command_of(self)
    }
}

impl<W: AsRef<[u8]>> Words for Vec<W> {
    fn command(&self) -> redis::Cmd {
        command_of(self)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Reply(Value);

impl Reply {
    pub fn is_nil(&self) -> bool {
        self.0 == Value::Nil
    }

    pub fn is_map(&self) -> bool {
        matches!(self.0, Value::Map(_))
    }

    #[track_caller]
    pub fn int(&self) -> u64 {
        match self.0 {
            Value::Int(value) if value >= 0 => value as u64,
            _ => panic!("not a count: {self:?}"),
        }
    }

    #[track_caller]
    pub fn float(&self) -> f64 {
        match self.0 {
            Value::Double(value) => value,
            _ => self.text().parse().expect("a number"),
        }
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match &self.0 {
            Value::BulkString(bytes) => bytes,
            Value::SimpleString(text) | Value::VerbatimString { text, .. } => text.as_bytes(),
            Value::Okay => b"OK",
            _ => panic!("not a string: {self:?}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    /// Of an array, or a map laid flat.
    #[track_caller]
    pub fn items(&self) -> Vec<Self> {
        match &self.0 {
            Value::Array(items) | Value::Set(items) => items.iter().cloned().map(Self).collect(),
            Value::Map(pairs) => {
                pairs.iter().flat_map(|(a, b)| [Self(a.clone()), Self(b.clone())]).collect()
            }
            _ => panic!("not an array: {self:?}"),
        }
    }

    pub fn texts(&self) -> Vec<String> {
        self.items().iter().map(Self::text).collect()
    }

    #[track_caller]
    pub fn field(&self, name: &str) -> Self {
        let items = self.items();
        match items.chunks(2).find(|pair| pair[0].bytes() == name.as_bytes()) {
            Some(pair) => pair[1].clone(),
            None => panic!("no field {name} in {self:?}"),
        }
    }

    #[track_caller]
    pub fn count(&self, field: &str) -> u64 {
        self.field(field).int()
    }
}

pub struct Client(redis::Connection);

impl Client {
    pub(crate) fn connect(socket: &Path) -> Option<Self> {
        let address = ConnectionAddr::Unix(socket.into()).into_connection_info().ok()?;
        let settings = redis::RedisConnectionInfo::default().set_skip_set_lib_name();
        let connection = redis::Client::open(address.set_redis_settings(settings))
            .ok()?
            .get_connection()
            .ok()?;
        connection.set_read_timeout(Some(Duration::from_secs(30))).ok()?;
        Some(Self(connection))
    }

    /// Sends a command without waiting for its reply.
    pub fn send(&mut self, words: impl Words) {
        self.0
            .send_packed_command(&words.command().get_packed_command())
            .expect("the server is up");
    }

    /// The next reply or message. An error is its code and its text.
    #[track_caller]
    pub fn receive(&mut self) -> Result<Reply, String> {
        match self.0.recv_response() {
            Ok(Value::ServerError(error)) => {
                Err(format!("{} {}", error.code(), error.details().unwrap_or_default()))
            }
            Ok(value) => Ok(Reply(value)),
            // To go on would wait as long again for each reply of a pipeline.
            Err(error) if error.is_timeout() => panic!("the server does not answer"),
            Err(error) => Err(format!("DISCONNECTED {error}")),
        }
    }

    pub fn try_run(&mut self, words: impl Words) -> Result<Reply, String> {
        self.0
            .send_packed_command(&words.command().get_packed_command())
            .map_err(|error| format!("DISCONNECTED {error}"))?;
        self.receive()
    }

    #[track_caller]
    pub fn run(&mut self, words: impl Words) -> Reply {
        self.send(words);
        self.receive().expect("the command succeeds")
    }

    #[track_caller]
    pub fn refusal(&mut self, words: impl Words) -> String {
        self.try_run(words).expect_err("the command is refused")
    }

    /// Pipelines the commands, `depth` at a time.
    pub fn try_all<W: Words>(
        &mut self,
        depth: usize,
        commands: impl IntoIterator<Item = W>,
    ) -> Vec<Result<Reply, String>> {
        let (mut commands, mut replies) = (commands.into_iter().peekable(), Vec::new());
        while commands.peek().is_some() {
            let packed: Vec<_> = commands
                .by_ref()
                .take(depth)
                .map(|words| words.command().get_packed_command())
                .collect();
            self.0.send_packed_command(&packed.concat()).expect("the server is up");
            replies.extend(packed.iter().map(|_| self.receive()));
        }
        replies
    }

    pub fn run_all<W: Words>(&mut self, commands: impl IntoIterator<Item = W>) -> Vec<Reply> {
        self.try_all(256, commands)
            .into_iter()
            .map(|reply| reply.expect("every command succeeds"))
            .collect()
    }

    /// Sets `prefix0`, `prefix1`... to values of `size` bytes.
    pub fn fill(&mut self, prefix: &str, numbers: std::ops::Range<u64>, size: usize) {
        let value = "v".repeat(size);
        self.run_all(numbers.map(|n| ["SET".into(), format!("{prefix}{n}"), value.clone()]));
    }

    pub fn keys(&mut self, pattern: &str) -> Vec<String> {
        self.run(["KEYS", pattern]).texts()
    }

    /// The sum of MEMORY USAGE over a pattern.
    pub fn usage(&mut self, pattern: &str) -> u64 {
        let commands =
            self.keys(pattern).into_iter().map(|key| ["MEMORY".into(), "USAGE".into(), key]);
        self.run_all(commands).iter().filter(|reply| !reply.is_nil()).map(Reply::int).sum()
    }

    /// A line `name:a=1,b=2` also gives the entries `name.a` and `name.b`.
    pub fn info_section(&mut self, section: &str) -> BTreeMap<String, String> {
        let mut fields = BTreeMap::new();
        for (name, value) in
            self.run(["INFO", section]).text().lines().filter_map(|line| line.split_once(':'))
        {
            for (part, value) in value.split(',').filter_map(|pair| pair.split_once('=')) {
                fields.insert(format!("{name}.{part}"), value.into());
            }
            fields.insert(name.into(), value.into());
        }
        fields
    }

    #[track_caller]
    pub fn info_text(&mut self, field: &str) -> String {
        let section = if field.starts_with("approx_") { "approx" } else { "default" };
        self.info_section(section).remove(field).unwrap_or_else(|| panic!("no {field} in INFO"))
    }

    #[track_caller]
    pub fn info(&mut self, field: &str) -> u64 {
        self.info_text(field).parse().expect("a number")
    }

    pub fn config(&mut self, name: &str) -> String {
        self.run(["CONFIG", "GET", name]).field(name).text()
    }
}

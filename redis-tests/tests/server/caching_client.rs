//! A client that caches what it reads, and keeps pushed messages apart from replies.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use approx_harness::Server;

#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Nil,
    Text(String),
    Error(String),
    List(Vec<Value>),
    Push(Vec<Value>),
}

impl Value {
    /// Its own error, or the first among its elements.
    pub fn error(&self) -> Option<&str> {
        match self {
            Self::Error(error) => Some(error),
            Self::List(values) => values.iter().find_map(Self::error),
            _ => None,
        }
    }

    pub fn text(&self) -> &str {
        if let Self::Text(text) = self { text } else { "" }
    }
}

pub struct CachingClient {
    connection: BufReader<UnixStream>,
    /// The first bytes of each value that it has read, and not been told to forget.
    pub cache: BTreeMap<String, Value>,
    pub evicted_events: u64,
}

impl CachingClient {
    pub fn connect(server: &Server, setup: &[&str]) -> Self {
        let socket = UnixStream::connect(server.path("socket")).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        let mut client =
            Self { connection: BufReader::new(socket), cache: BTreeMap::new(), evicted_events: 0 };
        for line in setup {
            client.send(&line.split(' ').collect::<Vec<_>>());
            assert_eq!(client.read().error(), None, "{line}");
        }
        client
    }

    pub fn send(&mut self, words: &[impl AsRef<str>]) {
        let mut packed = format!("*{}\r\n", words.len());
        for word in words.iter().map(AsRef::as_ref) {
            packed += &format!("${}\r\n{word}\r\n", word.len());
        }
        self.connection.get_mut().write_all(packed.as_bytes()).expect("the server is up");
    }

    pub fn run(&mut self, words: &[impl AsRef<str>]) -> Value {
        self.send(words);
        self.receive()
    }

    /// The next reply. It takes in the messages before that.
    pub fn receive(&mut self) -> Value {
        loop {
            match self.read() {
                Value::Push(parts) => self.take_message(&parts),
                Value::List(parts)
                    if parts.first().is_some_and(|kind| kind.text() == "message") =>
                {
                    self.take_message(&parts);
                }
                reply => return reply,
            }
        }
    }

    /// Takes in every message about what has happened so far. A broadcast waits for the next turn
    /// of the server's loop.
    pub fn catch_up(&mut self) {
        (0..2).for_each(|_| drop(self.run(&["PING"])));
    }

    pub fn read_and_cache(&mut self, key: &str) {
        let value = self.run(&["GETRANGE", key, "0", "15"]);
        self.cache.insert(key.into(), value);
    }

    fn take_message(&mut self, parts: &[Value]) {
        match parts {
            [.., Value::List(keys)] => {
                keys.iter().for_each(|key| _ = self.cache.remove(key.text()))
            }
            [_, channel, _] if channel.text().ends_with(":evicted") => self.evicted_events += 1,
            _ => panic!("an unexpected message: {parts:?}"),
        }
    }

    fn read(&mut self) -> Value {
        let mut line = String::new();
        assert!(self.connection.read_line(&mut line).unwrap() > 0, "the server has gone");
        let (kind, rest) = line.trim_end().split_at(1);
        let mut items =
            |each| (0..rest.parse::<usize>().unwrap() * each).map(|_| self.read()).collect();
        match kind {
            "_" => Value::Nil,
            "$" | "*" if rest == "-1" => Value::Nil,
            "-" => Value::Error(rest.into()),
            "*" | "~" => Value::List(items(1)),
            "%" => Value::List(items(2)),
            ">" => Value::Push(items(1)),
            "$" | "=" => {
                let mut bytes = vec![0; rest.parse::<usize>().unwrap() + 2];
                self.connection.read_exact(&mut bytes).unwrap();
                Value::Text(String::from_utf8_lossy(&bytes[..bytes.len() - 2]).into())
            }
            _ => Value::Text(rest.into()),
        }
    }
}

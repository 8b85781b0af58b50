//! A connection that assumes nothing about how many replies a command has.

use std::fmt;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use approx_harness::Server;

/// The words of one command.
#[derive(Clone, Default)]
pub struct Request(pub Vec<Vec<u8>>);

impl Request {
    /// Splits at spaces.
    pub fn line(line: &str) -> Self {
        Self::of(line.split(' '))
    }

    pub fn of<W: AsRef<[u8]>>(words: impl IntoIterator<Item = W>) -> Self {
        Self(words.into_iter().map(|word| word.as_ref().to_vec()).collect())
    }

    pub fn bytes(&self) -> u64 {
        self.0.iter().map(|word| word.len() as u64).sum()
    }

    pub fn packed(&self) -> Vec<u8> {
        let mut packed = format!("*{}\r\n", self.0.len()).into_bytes();
        for word in &self.0 {
            packed.extend(format!("${}\r\n", word.len()).bytes());
            packed.extend(word);
            packed.extend(b"\r\n");
        }
        packed
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |word: &Vec<u8>| match word.len() {
            0..100 => word.escape_ascii().to_string(),
            bytes => format!("<{bytes} bytes>"),
        };
        write!(out, "`{}`", self.0.iter().map(show).collect::<Vec<_>>().join(" "))
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Nil,
    Error(String),
    Number(String),
    Text(String),
    /// An array, a set, a push, or a map laid flat.
    List(Vec<Reply>),
}

impl Reply {
    /// Empty if it is no string or number.
    pub fn text(&self) -> &str {
        match self {
            Self::Text(text) | Self::Number(text) => text,
            _ => "",
        }
    }

    /// Empty if it is no list.
    pub fn items(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }

    /// Nil if the map lacks it.
    pub fn field(&self, name: &str) -> &Self {
        let pair = self.items().chunks_exact(2).find(|pair| pair[0].text() == name);
        pair.map_or(&Self::Nil, |pair| &pair[1])
    }

    pub fn contains(&self, text: &str) -> bool {
        self.items().iter().any(|item| item.text() == text)
    }

    /// Its own error, or those of its elements.
    pub fn errors(&self) -> Vec<&str> {
        match self {
            Self::Error(error) => vec![error],
            _ => self.items().iter().flat_map(Self::errors).collect(),
        }
    }
}

pub struct Connection(BufReader<UnixStream>);

impl Connection {
    pub fn open(server: &Server) -> Self {
        let socket = UnixStream::connect(server.path("socket")).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        Self(BufReader::new(socket))
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).expect("the server is up");
    }

    pub fn send(&mut self, requests: &[Request]) {
        self.send_bytes(&requests.iter().map(Request::packed).collect::<Vec<_>>().concat());
    }

    /// For requests that have one reply each.
    pub fn run(&mut self, requests: &[Request]) -> Vec<Reply> {
        self.send(requests);
        requests.iter().map(|_| self.receive().expect("the server is up")).collect()
    }

    /// `None` once the server has closed the connection.
    pub fn receive(&mut self) -> Option<Reply> {
        let mut line = Vec::new();
        match self.0.read_until(b'\n', &mut line) {
            // So it ends if the server closes it with requests unread.
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionReset => return None,
            result => result.expect("the server replies in time"),
        };
        let (kind, rest) = line.trim_ascii_end().split_first()?;
        let rest = String::from_utf8_lossy(rest).into_owned();
        let count = || rest.parse::<usize>().expect("a length");
        Some(match kind {
            b'_' => Reply::Nil,
            b'$' | b'*' if rest == "-1" => Reply::Nil,
            b'-' => Reply::Error(rest),
            b'+' => Reply::Text(rest),
            b'$' | b'=' => Reply::Text(self.read_string(count())),
            b'*' | b'~' | b'>' => self.read_list(count()),
            b'%' => self.read_list(2 * count()),
            _ => Reply::Number(rest),
        })
    }

    /// It can come out short: CLIENT REPLY OFF within a transaction leaves elements out.
    fn read_list(&mut self, count: usize) -> Reply {
        Reply::List((0..count).map_while(|_| self.receive()).collect())
    }

    fn read_string(&mut self, length: usize) -> String {
        let mut bytes = vec![0; length + 2];
        self.0.read_exact(&mut bytes).expect("the whole string");
        bytes.truncate(length);
        String::from_utf8(bytes).unwrap_or_else(|error| error.as_bytes().escape_ascii().to_string())
    }
}

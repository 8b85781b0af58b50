//! A client for timing. A general one would cost more CPU than the server that it measures.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use approx_evict::sketch::DDSketch;
use approx_harness::launch::Server;

pub struct Wire {
    socket: BufReader<UnixStream>,
    outgoing: Vec<u8>,
    line: Vec<u8>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    Nil,
    Error,
    Integer(u64),
    Other,
}

/// Names of one length, so that every key costs the same.
pub fn key_name(prefix: u8, mut number: u64) -> [u8; 12] {
    let mut name = [b':'; 12];
    name[0] = prefix;
    for digit in name[2..].iter_mut().rev() {
        (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
    }
    name
}

impl Wire {
    pub fn to(server: &Server) -> Self {
        let socket = UnixStream::connect(server.path("socket")).expect("the server is up");
        Self {
            socket: BufReader::with_capacity(1 << 16, socket),
            outgoing: Vec::new(),
            line: Vec::new(),
        }
    }

    fn header(&mut self, mark: u8, count: usize) {
        self.outgoing.push(mark);
        let places = (0..=count.max(1).ilog10()).rev();
        self.outgoing.extend(places.map(|place| b'0' + (count / 10usize.pow(place) % 10) as u8));
        self.outgoing.extend(b"\r\n");
    }

    pub fn queue(&mut self, words: &[&[u8]]) {
        self.header(b'*', words.len());
        for word in words {
            self.header(b'$', word.len());
            self.outgoing.extend_from_slice(word);
            self.outgoing.extend(b"\r\n");
        }
    }

    pub fn flush(&mut self) {
        self.socket.get_mut().write_all(&self.outgoing).expect("the server is up");
        self.outgoing.clear();
    }

    /// Runs a command, with no other reply outstanding. Its value, if that is a string.
    pub fn text(&mut self, words: &[&[u8]]) -> String {
        self.queue(words);
        self.flush();
        let mut text = Vec::new();
        self.read(|part| text.extend_from_slice(part));
        String::from_utf8_lossy(&text).into_owned()
    }

    /// Runs a command whose reply is a number, with no other reply outstanding.
    pub fn number(&mut self, words: &[&[u8]]) -> u64 {
        self.queue(words);
        self.flush();
        match self.answer() {
            Answer::Integer(number) => number,
            other => panic!("the server answered {other:?} instead of a number"),
        }
    }

    /// Of all its threads, in the kernel too.
    pub fn server_cpu_seconds(&mut self) -> f64 {
        let info = self.text(&[b"INFO", b"cpu"]);
        let fields = info.lines().filter_map(|line| line.split_once(':'));
        let times = fields.filter(|(name, _)| matches!(*name, "used_cpu_sys" | "used_cpu_user"));
        times.filter_map(|(_, seconds)| seconds.parse::<f64>().ok()).sum()
    }

    /// Reads one reply, which must not be an array, and drops any value in it.
    pub fn answer(&mut self) -> Answer {
        self.read(|_| ())
    }

    fn read(&mut self, mut keep: impl FnMut(&[u8])) -> Answer {
        self.line.clear();
        self.socket.read_until(b'\n', &mut self.line).expect("the server is up");
        let digits = self.line.iter().filter(|byte| byte.is_ascii_digit());
        let number = || digits.fold(0, |number, digit| number * 10 + u64::from(digit - b'0'));
        match self.line[..] {
            [] => panic!("the server closed the connection"),
            [b'-', ..] => Answer::Error,
            [b':', ..] => Answer::Integer(number()),
            [b'$', b'-', ..] => Answer::Nil,
            [b'$', ..] => {
                let mut unread = number() as usize + 2;
                while unread > 0 {
                    let available =
                        self.socket.fill_buf().expect("the server is up").len().min(unread);
                    assert!(available > 0, "the server closed the connection");
                    keep(&self.socket.buffer()[..available]);
                    self.socket.consume(available);
                    unread -= available;
                }
                Answer::Other
            }
            _ => Answer::Other,
        }
    }
}

pub struct Latencies(DDSketch);

impl Default for Latencies {
    fn default() -> Self {
        Self(DDSketch::new(0.005).expect("a valid accuracy"))
    }
}

impl Latencies {
    pub fn add(&mut self, took: Duration) {
        self.0.add(took.as_secs_f64() * 1e6).expect("a duration is finite");
    }

    pub fn micros(&self, quantile: f64) -> f64 {
        self.0.quantile(quantile).ok().flatten().unwrap_or(0.0)
    }
}

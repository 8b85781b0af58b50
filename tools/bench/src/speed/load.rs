//! Load from one thread over several connections, so that the server always has work waiting.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use approx_harness::launch::Server;

use approx_sim::wire::{Answer, Latencies, Wire, key_name};

pub const DEPTH: usize = 32;
const CONNECTIONS: usize = 8;

#[derive(Clone, Copy)]
pub enum Request {
    Get([u8; 12]),
    Set([u8; 12]),
}

pub struct Load {
    wires: Vec<Wire>,
    depth: usize,
    value: Vec<u8>,
}

pub struct Measured {
    pub per_second: f64,
    /// Of a round trip, which carries a whole pipeline.
    pub p99_us: f64,
    pub misses: u64,
}

impl Load {
    pub fn new(server: &Server, depth: usize, value_size: usize) -> Self {
        Self::over(CONNECTIONS, server, depth, value_size)
    }

    pub fn over(connections: usize, server: &Server, depth: usize, value_size: usize) -> Self {
        Self {
            wires: (0..connections).map(|_| Wire::to(server)).collect(),
            depth,
            value: vec![b'v'; value_size],
        }
    }

    /// Sends the requests, and a SET for each GET that misses.
    pub fn run(&mut self, mut requests: impl Iterator<Item = Request>) -> Measured {
        let (started, mut latencies, mut count, mut misses) =
            (Instant::now(), Latencies::default(), 0, 0);
        let mut flights = vec![(started, Vec::new()); self.wires.len()];
        let mut fills = VecDeque::new();
        loop {
            for (wire, (sent, flight)) in self.wires.iter_mut().zip(&mut flights) {
                let waited = !flight.is_empty();
                for request in flight.drain(..) {
                    match (wire.answer(), request) {
                        (Answer::Error, _) => panic!("the server refused a request"),
                        (Answer::Nil, Request::Get(name)) => fills.push_back(Request::Set(name)),
                        _ => {}
                    }
                }
                if waited {
                    latencies.add(sent.elapsed());
                }
                misses += fills.len() as u64;
                flight.extend(
                    fills
                        .drain(..)
                        .chain(requests.by_ref().inspect(|_| count += 1))
                        .take(self.depth),
                );
                for request in flight.iter() {
                    match request {
                        Request::Get(name) => wire.queue(&[b"GET", name]),
                        Request::Set(name) => wire.queue(&[b"SET", name, &self.value]),
                    }
                }
                *sent = Instant::now();
                wire.flush();
            }
            if flights.iter().all(|(_, flight)| flight.is_empty()) {
                let per_second = f64::from(count) / started.elapsed().as_secs_f64();
                return Measured { per_second, p99_us: latencies.micros(0.99), misses };
            }
        }
    }

    pub fn set(&mut self, prefix: u8, numbers: std::ops::Range<u64>) -> Measured {
        self.run(numbers.map(|number| Request::Set(key_name(prefix, number))))
    }
}

/// The waits of a client that sends a PING every 200 us for as long as `work` runs.
pub fn bystander_during(server: &Server, work: impl FnOnce()) -> Latencies {
    let (mut wire, done) = (Wire::to(server), AtomicBool::new(false));
    std::thread::scope(|threads| {
        let bystander = threads.spawn(|| {
            let mut latencies = Latencies::default();
            while !done.load(Ordering::Relaxed) {
                let started = Instant::now();
                wire.text(&[b"PING"]);
                latencies.add(started.elapsed());
                std::thread::sleep(Duration::from_micros(200));
            }
            latencies
        });
        let worked = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        done.store(true, Ordering::Relaxed);
        worked.and(bystander.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

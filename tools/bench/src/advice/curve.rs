//! What APPROX.CURVE says under the server's own eviction, beside replays under the module's.

use std::path::Path;
use std::time::{Duration, Instant};

use approx_harness::{Launch, Server};
use rand::prelude::*;

use approx_sim::simulate::Score;
use approx_sim::trace::Trace;
use approx_sim::wire::{Answer, Wire, key_name};

const DEPTH: usize = 32;
/// With TTLs, every run must go at one pace, and so at one that all can hold.
const CHURN_REQUESTS_PER_SECOND: f64 = 50_000.0;
const CHURN_TTLS_MS: [&[u8]; 3] = [b"500", b"2000", b"8000"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Traffic {
    LookAside,
    /// Three keys in four have a TTL. A tenth of the requests overwrite, and a hundredth delete.
    Churn,
}

pub struct CurveCheck<'a> {
    pub binary: &'a Path,
    pub trace: &'a Trace,
    pub limit: u64,
    /// The server's `maxmemory-policy` while the advisor watches.
    pub native_policy: &'a str,
    pub traffic: Traffic,
}

pub struct Checked {
    /// Miss ratios at half, once and twice the limit.
    pub predicted: [f64; 3],
    pub replayed: [f64; 3],
    pub reliable: bool,
    pub advisor_bytes: u64,
}

impl CurveCheck<'_> {
    pub fn run(&self) -> Checked {
        let (limit, policy) = (self.limit, self.native_policy);
        let config = format!("maxmemory {limit}\nmaxmemory-policy {policy}");
        let watched = Launch::bare(self.binary).module("advisor yes").config(&config).start();
        self.drive(&watched);
        let mut client = watched.client();
        let curve = client.run("APPROX.CURVE");
        let points = curve.field("points").items();
        let replay = |limit| {
            self.drive(&Launch::bare(self.binary).module(&format!("maxmemory {limit}")).start())
        };
        Checked {
            predicted: [2, 4, 6].map(|at| points[at].field("adaptive").float()),
            replayed: [limit / 2, limit, limit * 2].map(replay),
            reliable: curve.count("reliable") == 1,
            advisor_bytes: client.info("approx_advisor_bytes"),
        }
    }

    fn drive(&self, server: &Server) -> f64 {
        let (sizes, churns) = (&self.trace.sizes, self.traffic == Traffic::Churn);
        let value = vec![b'v'; sizes.iter().copied().max().unwrap_or(0) as usize];
        let set = |wire: &mut Wire, key: u32| {
            let (name, value) =
                (key_name(b'k', key.into()), &value[..sizes[key as usize] as usize]);
            match CHURN_TTLS_MS.get(key as usize % 4).filter(|_| churns) {
                Some(ttl) => wire.queue(&[b"SET", &name, value, b"PX", ttl]),
                None => wire.queue(&[b"SET", &name, value]),
            }
        };
        let (mut wire, mut rng) = (Wire::to(server), SmallRng::seed_from_u64(1));
        let (mut score, mut missed, started) = (Score::default(), Vec::new(), Instant::now());
        let requests: Vec<_> = self.trace.requests().collect();
        for (trip, keys) in requests.chunks(DEPTH).enumerate() {
            let (mut writes, mut reads) = (missed.len(), Vec::new());
            missed.drain(..).for_each(|key| set(&mut wire, key));
            for &key in keys {
                match rng.random_range(0..100) {
                    0 if churns => wire.queue(&[b"DEL", &key_name(b'k', key.into())]),
                    1..=10 if churns => set(&mut wire, key),
                    // The server would count each miss of a key whose refill is on its way.
                    _ if reads.contains(&key) => continue,
                    _ => {
                        reads.push(key);
                        continue;
                    }
                }
                writes += 1;
            }
            reads.iter().for_each(|&key| wire.queue(&[b"GET", &key_name(b'k', key.into())]));
            wire.flush();
            (0..writes).for_each(|_| _ = wire.answer());
            for key in reads {
                let hit = wire.answer() != Answer::Nil;
                score.add(hit, sizes[key as usize]);
                missed.extend((!hit).then_some(key));
            }
            if churns {
                let due =
                    Duration::from_secs_f64((trip * DEPTH) as f64 / CHURN_REQUESTS_PER_SECOND);
                std::thread::sleep(due.saturating_sub(started.elapsed()));
            }
        }
        score.miss_ratio()
    }
}

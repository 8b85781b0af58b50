//! Traces interleaved as families, whose refills really wait. The waits are invented.

use std::collections::{HashSet, VecDeque};
use std::path::Path;
use std::time::{Duration, Instant};

use approx_evict::policy::Objective;
use approx_harness::Launch;

use approx_sim::trace::Trace;
use approx_sim::wire::{Answer, Wire, key_name};

/// Few enough that a round trip adds little to the shortest wait.
const DEPTH: usize = 3;
const PREFIXES: [u8; 3] = *b"xyz";

pub struct CostCheck<'a> {
    pub binary: &'a Path,
    pub traces: [&'a Trace; 3],
    pub waits: [Duration; 3],
    pub limit: u64,
}

pub struct Spent {
    pub misses: u64,
    pub refill_time: Duration,
    pub refill_us: [u64; 3],
}

impl CostCheck<'_> {
    /// Other requests go on while a refill waits. Those for its key wait with it, and count once.
    pub fn run(&self, objective: Objective) -> Spent {
        let settings =
            format!("maxmemory {} advisor yes objective {}", self.limit, objective.name());
        let server = Launch::bare(self.binary).module(&settings).start();
        let largest = self.traces.iter().flat_map(|trace| &trace.sizes).max();
        let (value, mut wire) = (vec![b'v'; *largest.unwrap_or(&0) as usize], Wire::to(&server));
        let name = |(family, key): (usize, u32)| key_name(PREFIXES[family], key.into());
        let [x, y, z] = self.traces.map(Trace::requests);
        let mut requests =
            x.zip(y).zip(z).flat_map(|((x, y), z)| [(0, x), (1, y), (2, z)]).peekable();
        let mut refills: [VecDeque<(Instant, u32)>; 3] = Default::default();
        let (mut awaited, mut misses) = (HashSet::new(), [0u32; 3]);
        while requests.peek().is_some() {
            let (now, mut writes) = (Instant::now(), 0);
            for (family, refills) in refills.iter_mut().enumerate() {
                for (_, key) in refills.drain(..refills.partition_point(|(due, _)| *due <= now)) {
                    let size = self.traces[family].sizes[key as usize] as usize;
                    wire.queue(&[b"SET", &name((family, key)), &value[..size]]);
                    awaited.remove(&(family, key));
                    writes += 1;
                }
            }
            let asked: Vec<_> =
                requests.by_ref().take(DEPTH).filter(|key| !awaited.contains(key)).collect();
            asked.iter().for_each(|&key| wire.queue(&[b"GET", &name(key)]));
            wire.flush();
            (0..writes).for_each(|_| _ = wire.answer());
            for (family, key) in asked {
                if wire.answer() == Answer::Nil {
                    awaited.insert((family, key));
                    refills[family].push_back((Instant::now() + self.waits[family], key));
                    misses[family] += 1;
                }
            }
        }
        let families = server.client().run("APPROX.FAMILIES").items();
        Spent {
            misses: misses.into_iter().map(u64::from).sum(),
            refill_time: self.waits.iter().zip(misses).map(|(&wait, misses)| wait * misses).sum(),
            refill_us: PREFIXES.map(|prefix| {
                let found =
                    families.iter().find(|family| family.field("pattern").bytes()[0] == prefix);
                found.map_or(0, |family| family.count("refill_us"))
            }),
        }
    }
}

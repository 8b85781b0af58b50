//! A trace against live servers: GET, then SET on a miss.

mod memory;
mod servers;

pub use memory::memory_table;
pub use servers::Servers;

use std::collections::BTreeMap;
use std::time::Instant;

use approx_evict::policy::ExactPolicy;
use approx_launch::Server;

use crate::report::{Row, Speed};
use crate::simulate::{MAX_BELADY_STEPS, Score, Simulated, Simulation};
use crate::trace::{Step, Trace};
use crate::wire::{Answer, Latencies, Wire, key_name};

const MEMORY_READINGS: u64 = 200;
const KEYS_PER_TRIP: usize = 1024;

/// Policy and `maxmemory-samples`.
const RIVALS: [(&str, u32); 5] = [("lru", 5), ("lru", 10), ("lfu", 5), ("lfu", 10), ("random", 5)];

struct Run {
    score: Score,
    speed: Speed,
    /// The mean `used_memory` from the first eviction on.
    memory: u64,
    final_memory: u64,
    refused_writes: u64,
}

pub struct Replay<'a> {
    pub servers: &'a Servers,
    pub trace: &'a Trace,
    pub share: f64,
    /// Only adaptive, and the rivals at their default of 5 samples.
    pub brief: bool,
    /// Requests in one round trip.
    pub depth: usize,
}

impl Replay<'_> {
    /// How many rows `run` gives.
    pub fn runs(brief: bool) -> u64 {
        if brief { 5 } else { 6 + RIVALS.len() as u64 }
    }

    /// Every contender, at the memory that the adaptive policy turns out to use.
    pub fn run(&self, progress: impl Fn(&Row)) -> Vec<Row> {
        let (value, _, costs, limit) = self.prepare();
        let mut rows = Vec::new();
        let mut add = |policy: String, score: Score, live: Option<&Run>| {
            let (memory, speed) = (live.map(|run| run.memory), live.map(|run| run.speed));
            let row = Row {
                trace: self.trace.name.clone(),
                share: self.share,
                policy,
                score,
                memory,
                speed,
            };
            progress(&row);
            if let Some(run) = live.filter(|run| run.refused_writes > 0) {
                eprintln!("  the server refused {} writes for lack of memory", run.refused_writes);
            }
            rows.push(row);
        };

        let mut memory = 0;
        for policy in &["adaptive", "2q", "lfu", "lru"][..if self.brief { 1 } else { 4 }] {
            let server = self.servers.with_module(&format!("maxmemory {limit} policy {policy}"));
            let run = self.drive(&server, &value, "approx_evicted_keys");
            memory = if memory == 0 { run.memory } else { memory };
            add(format!("approx {policy}"), run.score, Some(&run));
        }

        let mut capacity = None;
        for (policy, samples) in RIVALS
            .into_iter()
            .filter(|&(policy, samples)| !self.brief || (samples == 5 && policy != "random"))
        {
            let config = format!(
                "maxmemory {memory}\nmaxmemory-policy allkeys-{policy}\nmaxmemory-samples {samples}"
            );
            let server = self.servers.native(&config);
            let run = self.drive(&server, &value, "evicted_keys");
            // The exact policies get the room that the first rival had for keys.
            capacity.get_or_insert_with(|| {
                (resident_bytes(&server, &costs) + memory).saturating_sub(run.final_memory)
            });
            add(
                format!("allkeys-{policy}{}", if samples == 5 { "" } else { " (10 samples)" }),
                run.score,
                Some(&run),
            );
        }

        let simulation = Simulation {
            trace: self.trace,
            costs: &costs,
            capacity: capacity.unwrap_or(0).max(1),
            unscored: 0,
            seed: 1,
        };
        let belady = (self.trace.steps <= MAX_BELADY_STEPS).then_some(Simulated::Belady);
        for reference in [Simulated::Exact(ExactPolicy::Lru)].into_iter().chain(belady) {
            add(reference.name(), simulation.run(reference), None);
        }
        rows
    }

    /// The longest value, an empty server's memory, each key's cost, and the module's limit.
    fn prepare(&self) -> (Vec<u8>, u64, Vec<u32>, u64) {
        let value = vec![b'v'; self.trace.sizes.iter().copied().max().unwrap_or(0) as usize];
        let (empty, costs) = self.measure_costs(&value);
        let room = costs.iter().map(|&cost| f64::from(cost)).sum::<f64>() * self.share;
        (value, empty, costs, empty + room as u64)
    }

    /// The `used_memory` of an empty server that has run the replay's commands, and the
    /// MEMORY USAGE of each key.
    fn measure_costs(&self, value: &[u8]) -> (u64, Vec<u32>) {
        let server = self.servers.native("");
        let (mut wire, name) = (Wire::to(&server), key_name(b'k', 0));
        for command in [&[&b"SET"[..], b"k", b"v"][..], &[b"GET", b"k"], &[b"INFO"]] {
            wire.text(command);
        }
        let empty = field(&wire.text(&[b"INFO", b"everything"]), "used_memory");
        // Sizes are rounded up to ten bits, to bound the number of probes.
        let rounded = |size: u32| {
            size.next_multiple_of(1 << size.ilog2().saturating_sub(9)).min(value.len() as u32)
        };
        let mut costs = BTreeMap::new();
        let mut cost = |&size: &u32| {
            *costs.entry(rounded(size)).or_insert_with_key(|&size| {
                wire.text(&[b"SET", &name, &value[..size as usize]]);
                wire.number(&[b"MEMORY", b"USAGE", &name]) as u32
            })
        };
        (empty, self.trace.sizes.iter().map(&mut cost).collect())
    }

    fn drive(&self, server: &Server, value: &[u8], evictions_field: &str) -> Run {
        let (mut wire, mut latencies, mut score) =
            (Wire::to(server), Latencies::default(), Score::default());
        let (mut readings, mut refused_writes, mut busy) = (Vec::new(), 0, 0.0);
        let (mut requests, mut asked, mut missed) = (self.trace.steps(), Vec::new(), Vec::new());
        let reading_every = (self.trace.len / self.depth as u64 / MEMORY_READINGS).max(1);
        let cpu_before = wire.server_cpu_seconds();
        for trip in 1.. {
            asked.clear();
            asked.extend(requests.by_ref().take(self.depth));
            if asked.is_empty() && missed.is_empty() {
                break;
            }
            // The SETs for misses travel with the next GETs, which halves the round trips.
            for &key in &missed {
                let size = self.trace.sizes[key as usize] as usize;
                wire.queue(&[b"SET", &key_name(b'k', u64::from(key)), &value[..size]]);
            }
            let started = Instant::now();
            for &step in &asked {
                let (Step::Read(key) | Step::Delete(key)) = step;
                let command = if step == Step::Read(key) { b"GET" } else { b"DEL" };
                wire.queue(&[command, &key_name(b'k', key.into())]);
            }
            wire.flush();
            refused_writes +=
                missed.drain(..).filter(|_| wire.answer() == Answer::Error).count() as u64;
            for (&step, answer) in asked.iter().map(|step| (step, wire.answer())) {
                let Step::Read(key) = step else { continue };
                // A client fetches a missing value once, however often it is wanted meanwhile.
                let hit = answer != Answer::Nil || missed.contains(&key);
                score.add(hit, self.trace.sizes[key as usize]);
                missed.extend((!hit).then_some(key));
            }
            let took = started.elapsed();
            latencies.add(took);
            busy += took.as_secs_f64();
            if trip % reading_every == 0 {
                let info = wire.text(&[b"INFO", b"memory", b"stats", b"approx"]);
                readings.extend(
                    (field(&info, evictions_field) > 0).then(|| field(&info, "used_memory")),
                );
            }
        }
        let speed = Speed {
            requests_per_second: self.trace.len as f64 / busy,
            p99_us: latencies.micros(0.99),
            server_cpu_ns: (wire.server_cpu_seconds() - cpu_before) * 1e9 / self.trace.len as f64,
        };
        let final_memory = field(&wire.text(&[b"INFO", b"memory"]), "used_memory");
        // So that whoever looks at the keys next does not evict any.
        wire.text(&[b"CONFIG", b"SET", b"maxmemory", b"0"]);
        let memory =
            readings.iter().sum::<u64>().checked_div(readings.len() as u64).unwrap_or(final_memory);
        Run { score, speed, memory, final_memory, refused_writes }
    }
}

/// The total cost of the keys that the server holds.
fn resident_bytes(server: &Server, costs: &[u32]) -> u64 {
    let (mut wire, mut bytes) = (Wire::to(server), 0);
    for (first, costs) in (0..).step_by(KEYS_PER_TRIP).zip(costs.chunks(KEYS_PER_TRIP)) {
        for key in first..first + costs.len() as u64 {
            wire.queue(&[b"EXISTS", &key_name(b'k', key)]);
        }
        wire.flush();
        let resident = costs.iter().filter(|_| wire.answer() == Answer::Integer(1));
        bytes += resident.map(|&cost| u64::from(cost)).sum::<u64>();
    }
    bytes
}

fn field(info: &str, name: &str) -> u64 {
    info.lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.parse().ok())
        .unwrap_or(0)
}

//! A trace against live servers: its reads and writes, and a SET for each miss.
//!
//! It runs at full speed, so a key is deleted at the point in the trace where its TTL ends.

mod memory;
mod servers;

pub use memory::memory_table;
pub use servers::Servers;

use std::collections::BTreeMap;
use std::time::Instant;

use approx_evict::policy::ExactPolicy;
use approx_harness::launch::Server;

use crate::commands::Case;
use crate::report::{Row, Speed};
use crate::simulate::{MAX_BELADY_STEPS, Score, Simulated, Simulation};
use crate::size::Size;
use crate::trace::Step;
use crate::wire::{Answer, Latencies, Wire, key_name};

const MEMORY_READINGS: u64 = 200;
const KEYS_PER_TRIP: usize = 1024;
/// In seconds. It never ends, but takes the memory that a TTL does.
const LONG_TTL: &[u8] = b"10000000";
const NAME_LEN: u32 = 12;
/// What `approx-evict enable` leaves a pure cache as headroom: a hundredth, or this.
const LEAST_HEADROOM: u64 = 256 << 10;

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
    pub case: &'a Case<'a>,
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

    /// Every contender: at the given `maxmemory`, or else at the memory that adaptive turns out to use.
    pub fn run(&self) -> Vec<Row> {
        let (value, _, costs, limit) = self.prepare();
        let mut rows = Vec::new();
        let mut add = |policy: String, score: Score, live: Option<&Run>| {
            let (memory, speed) = (live.map(|run| run.memory), live.map(|run| run.speed));
            rows.push(Row { memory, speed, ..self.case.row(policy, score) });
            if let Some(run) = live.filter(|run| run.refused_writes > 0) {
                eprintln!("  the server refused {} writes for lack of memory", run.refused_writes);
            }
        };

        let mut memory = self.maxmemory().unwrap_or(0);
        for policy in &["adaptive", "2q", "lfu", "lru"][..if self.brief { 1 } else { 4 }] {
            let run = self.drive(&self.with_module(limit, policy), &value, "approx_evicted_keys");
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
            trace: self.case.trace,
            costs: &costs,
            capacity: capacity.unwrap_or(0).max(1),
            unscored: 0,
            seed: 1,
        };
        let belady = (self.case.trace.steps <= MAX_BELADY_STEPS).then_some(Simulated::Belady);
        for reference in [Simulated::Exact(ExactPolicy::Lru)].into_iter().chain(belady) {
            add(reference.name(), simulation.run(reference), None);
        }
        rows
    }

    fn maxmemory(&self) -> Option<u64> {
        if let Size::Maxmemory(bytes) = self.case.size { Some(bytes) } else { None }
    }

    fn with_module(&self, limit: u64, policy: &str) -> Server {
        let config = |bytes| format!("maxmemory {bytes}\nmaxmemory-policy allkeys-lfu");
        let config = self.maxmemory().map_or(String::new(), config);
        self.servers.with_module(&format!("maxmemory {limit} policy {policy}\n{config}"))
    }

    /// Under a `maxmemory`, a value also makes up for the length of its key's real name.
    fn value_len(&self, size: u32) -> u32 {
        size + self
            .maxmemory()
            .map_or(0, |_| self.case.trace.mean_name_len.saturating_sub(NAME_LEN))
    }

    fn queue(&self, wire: &mut Wire, step: Step, value: &[u8]) {
        let Some(key) = step.key() else { return };
        let (trace, name) = (self.case.trace, &key_name(b'k', key.into()));
        let value = &value[..self.value_len(trace.sizes[key as usize]) as usize];
        match step {
            Step::Store(_) if trace.has_ttls => wire.queue(&[b"SET", name, value, b"EX", LONG_TTL]),
            Step::Store(_) => wire.queue(&[b"SET", name, value]),
            Step::Update(_) => wire.queue(&[b"SETRANGE", name, b"0", value]),
            Step::Renew(_) => wire.queue(&[b"EXPIRE", name, LONG_TTL]),
            Step::Delete(_) => wire.queue(&[b"DEL", name]),
            _ => wire.queue(&[b"GET", name]),
        }
    }

    /// The longest value, an empty server's memory, each key's cost, and the module's limit.
    fn prepare(&self) -> (Vec<u8>, u64, Vec<u32>, u64) {
        let value = vec![
            b'v';
            self.value_len(self.case.trace.sizes.iter().copied().max().unwrap_or(0))
                as usize
        ];
        let (empty, costs) = self.measure_costs(&value);
        let limit = match self.case.size {
            Size::Share(share) => {
                empty + (costs.iter().map(|&cost| f64::from(cost)).sum::<f64>() * share) as u64
            }
            Size::Maxmemory(bytes) => bytes - (bytes / 100).max(LEAST_HEADROOM),
        };
        (value, empty, costs, limit)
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
            *costs.entry(rounded(self.value_len(size))).or_insert_with_key(|&size| {
                wire.text(&[b"SET", &name, &value[..size as usize]]);
                wire.number(&[b"MEMORY", b"USAGE", &name]) as u32
            })
        };
        (empty, self.case.trace.sizes.iter().map(&mut cost).collect())
    }

    fn drive(&self, server: &Server, value: &[u8], evictions_field: &str) -> Run {
        let (mut wire, mut latencies, mut score) =
            (Wire::to(server), Latencies::default(), Score::default());
        let (mut readings, mut refused_writes, mut busy) = (Vec::new(), 0, 0.0);
        let (mut requests, mut asked, mut missed) =
            (self.case.trace.steps().filter(|step| step.key().is_some()), Vec::new(), Vec::new());
        let reading_every = (self.case.trace.len / self.depth as u64 / MEMORY_READINGS).max(1);
        let cpu_before = wire.server_cpu_seconds();
        for trip in 1.. {
            asked.clear();
            asked.extend(requests.by_ref().take(self.depth));
            if asked.is_empty() && missed.is_empty() {
                break;
            }
            // The SETs for misses travel with the next GETs, which halves the round trips.
            missed.iter().for_each(|&key| self.queue(&mut wire, Step::Store(key), value));
            let started = Instant::now();
            asked.iter().for_each(|&step| self.queue(&mut wire, step, value));
            wire.flush();
            refused_writes +=
                missed.drain(..).filter(|_| wire.answer() == Answer::Error).count() as u64;
            for (&step, answer) in asked.iter().map(|step| (step, wire.answer())) {
                refused_writes += u64::from(answer == Answer::Error);
                match step {
                    Step::Read(key) => {
                        // A client fetches a missing value once, however often it is wanted meanwhile.
                        let hit = answer != Answer::Nil || missed.contains(&key);
                        score.add(hit, self.case.trace.sizes[key as usize]);
                        missed.extend((!hit).then_some(key));
                    }
                    Step::Miss(key) => score.add(false, self.case.trace.sizes[key as usize]),
                    Step::Store(key) | Step::Delete(key) => missed.retain(|&other| other != key),
                    _ => {}
                }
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
            requests_per_second: self.case.trace.len as f64 / busy,
            p99_us: latencies.micros(0.99),
            server_cpu_ns: (wire.server_cpu_seconds() - cpu_before) * 1e9
                / self.case.trace.len as f64,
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

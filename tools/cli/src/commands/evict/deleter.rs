//! Deleting keys from one primary at a limited rate, each only if it is still unused.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use redis::Value;

use crate::commands::keyspace::{Progress, Reader, is_redirect, probe, without_arguments};
use crate::connection::node::{Info, Node, Pipeline};

const DEFAULT_KEYS_PER_SECOND: u64 = 50_000;
/// Its arguments are the least idle time, and 1 if the key must have a TTL. It takes one key, so that
/// it runs on any cluster or proxy. A reference count over 1 means that the idle time is shared.
const SCRIPT: &[u8] = b"local key = KEYS[1]
local idle = redis.call('OBJECT', 'IDLETIME', key)
if not idle or idle < tonumber(ARGV[1]) or redis.call('OBJECT', 'REFCOUNT', key) > 1
or ARGV[2] == '1' and redis.call('PTTL', key) < 0 then return 0 end
return redis.call('UNLINK', key)";
/// Under half a millisecond of the server's time. Without scripts, it also bounds the time from a
/// key's check to its deletion.
const KEYS_PER_TRIP: u64 = 32;
/// A low rate is spread over at least this many round trips a second.
const TRIPS_PER_SECOND: u64 = 10;
const SNAPSHOT_POLL: Duration = Duration::from_millis(100);
/// After a snapshot, keys that are in use get this long to be used again.
const SNAPSHOT_GRACE: Duration = Duration::from_secs(1);

/// The server's words, if it will not run the script.
pub fn script_refusal(node: &mut Node) -> Result<Option<String>> {
    probe(node, &[b"EVAL", SCRIPT, b"1"], &[b"1e18", b"1"])
}

#[derive(Clone, Copy)]
pub struct Rules {
    pub uses_scripts: bool,
    pub needs_ttl: bool,
    pub waits_for_snapshots: bool,
    pub keys_per_second: Option<u64>,
}

pub struct Deleter {
    pub rules: Rules,
    keys_per_second: u64,
    next_trip: Instant,
    forks: Option<f64>,
    pub has_met_snapshot: bool,
}

fn is_forked(info: &Info) -> bool {
    let flags = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "module_fork_in_progress"];
    flags.iter().any(|flag| info.text(flag) == "1")
}

impl Deleter {
    pub fn new(node: &Node, rules: Rules) -> Self {
        let keys_per_second = rules.keys_per_second.unwrap_or(DEFAULT_KEYS_PER_SECOND);
        let forks =
            node.info.given("total_forks").map(|forks| forks - f64::from(is_forked(&node.info)));
        Self { rules, keys_per_second, next_trip: Instant::now(), forks, has_met_snapshot: false }
    }

    pub fn keys_per_trip(&self) -> usize {
        (self.keys_per_second / TRIPS_PER_SECOND).clamp(1, KEYS_PER_TRIP) as usize
    }

    /// While a child process saves a snapshot, the server records no use of any key.
    pub fn check_for_snapshots(&mut self, node: &mut Node, progress: &Progress) -> Result<()> {
        while !progress.is_stopped() {
            let info = node.read_info(&["persistence", "stats"])?;
            let has_forked = info.given("total_forks") != self.forks;
            if !has_forked && !is_forked(&info) {
                break;
            }
            ensure!(
                self.rules.waits_for_snapshots,
                "the server has been saving a snapshot, and records no reads while it does. Run this between snapshots, or with --wait-for-snapshots"
            );
            self.has_met_snapshot = true;
            progress.describe("waiting for a snapshot to end".into());
            if is_forked(&info) {
                std::thread::sleep(SNAPSHOT_POLL);
            } else {
                self.forks = info.given("total_forks");
                std::thread::sleep(SNAPSHOT_GRACE);
            }
        }
        Ok(())
    }

    /// `deleted` is told the place of each key that went. That holds even if it then fails.
    pub fn delete(
        &mut self,
        (node, reader): (&mut Node, &mut Reader),
        names: &[Vec<u8>],
        progress: &Progress,
        mut deleted: impl FnMut(usize),
    ) -> Result<()> {
        std::thread::sleep(self.next_trip.saturating_duration_since(Instant::now()));
        self.check_for_snapshots(node, progress)?;
        if progress.is_stopped() {
            return Ok(());
        }
        self.next_trip = Instant::now();
        let (mut pipeline, mut places) = (Pipeline::default(), Vec::from_iter(0..names.len()));
        if self.rules.uses_scripts {
            let (least_idle, needs_ttl) =
                ((reader.clock.elapsed() + 1).to_string(), [b'0' + u8::from(self.rules.needs_ttl)]);
            names.iter().for_each(|name| {
                pipeline.add(&[b"EVAL", SCRIPT, b"1", name, least_idle.as_bytes(), &needs_ttl])
            });
        } else {
            let mut unused = reader.read(node, names)?;
            unused.retain(|(_, facts)| {
                facts.age >= Some(1) && (facts.has_ttl || !self.rules.needs_ttl)
            });
            places.retain(|&at| unused.iter().any(|(name, _)| **name == names[at]));
            places.iter().for_each(|&at| pipeline.add(&[b"UNLINK", &names[at]]));
        }
        if places.is_empty() {
            return Ok(());
        }
        let mut refusal = None;
        for (at, answer) in places.into_iter().zip(node.exchange(&pipeline)?.0) {
            match answer {
                Ok(Value::Int(1)) => {
                    self.next_trip += Duration::from_secs_f64(1.0 / self.keys_per_second as f64);
                    deleted(at);
                }
                Ok(Value::Int(0)) => {}
                Ok(_) => refusal = Some("the reply is neither 0 nor 1".into()),
                Err(words) if is_redirect(&words) => reader.skipped.note(&words),
                Err(words) => refusal = Some(words),
            }
        }
        refusal.map_or(Ok(()), |words| {
            bail!("cannot delete a key with UNLINK: {}", without_arguments(&words))
        })
    }
}

//! The instructions that a server runs for a request. A count repeats where a timing does not, but
//! is blind to cache misses.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};
use approx_harness::launch::Program;
use approx_harness::wait_until;
use approx_sim::replay::Servers;
use approx_sim::report::table;
use approx_sim::trace::{Step, Trace};
use approx_sim::wire::{Wire, key_name};
use rand::prelude::*;

use super::load::{DEPTH, Load, Request};

const LIMIT: u64 = 8 << 20;
const VALUE_BYTES: usize = 300;
/// A load's first requests warm the server up, and this many after them are counted.
const COUNTED: usize = 80_000;
const REQUESTS: usize = 3 * COUNTED;

pub struct Counter {
    pub servers: Servers,
    pub clock: PathBuf,
}

impl Counter {
    pub fn table(&self, traces: &[Trace]) -> Result<String> {
        let mut rng = SmallRng::seed_from_u64(1);
        let mut names = |count, range: u64| -> Vec<_> {
            (0..count).map(|_| key_name(b'k', rng.random_range(0..range))).collect()
        };
        let hits: Vec<_> = names(REQUESTS, 8000).into_iter().map(Request::Get).collect();
        let writes = names(2 * COUNTED, 10_000_000_000).into_iter().map(Request::Set);
        let flood = hits[..COUNTED].iter().copied().chain(writes).collect();
        let mut loads = vec![("GET hits", hits), ("evicting SETs", flood)];
        for trace in traces {
            let reads = trace.steps().filter_map(|step| match step {
                Step::Read(key) => Some(Request::Get(key_name(b'k', key.into()))),
                _ => None,
            });
            loads.push((&trace.name, reads.take(REQUESTS).collect()));
        }
        let module = format!(
            "maxmemory {}\nloadmodule {:?} maxmemory {LIMIT}",
            LIMIT * 10 / 9,
            self.servers.module
        );
        let mut rows = Vec::new();
        for (name, requests) in loads {
            let (ours, our_misses) = self.count(&module, &requests)?;
            let (peer, peer_misses) = self.count(&format!("maxmemory {LIMIT}"), &requests)?;
            rows.push(vec![
                name.into(),
                format!("{ours:.0}"),
                format!("{peer:.0}"),
                format!("{:.2}", ours / peer),
                format!("{our_misses} against {peer_misses}"),
            ]);
        }
        Ok(table(&["load", "module", "allkeys-lfu", "ratio", "misses"], &rows))
    }

    /// The instructions for each counted request, and the misses among those.
    fn count(&self, config: &str, requests: &[Request]) -> Result<(f64, u64)> {
        let folder = tempfile::tempdir()?;
        let profile = folder.path().join("profile");
        let before = vec![
            format!("LD_PRELOAD={}", self.clock.display()).into(),
            "valgrind".into(),
            "--tool=callgrind".into(),
            "--instr-atstart=no".into(),
            format!("--callgrind-out-file={}", profile.display()).into(),
            self.servers.binary.clone().into(),
        ];
        let config = format!(
            "save \"\"\njemalloc-bg-thread no\nlatency-tracking no\nmaxmemory-policy allkeys-lfu\n{config}\n"
        );
        let server = Program { before, ..Program::new("env") }
            .start(&config, 0)
            .map_err(|log| anyhow!("the server does not start under valgrind:\n{log}"))?;
        let set_counting = |state: &str| {
            let mut control = Command::new("callgrind_control");
            let output = control.args(["-i", state, &server.pid().to_string()]).output()?;
            ensure!(output.status.success(), "callgrind_control failed");
            Ok(())
        };
        let (warm_up, counted) = requests.split_at(requests.len() * 2 / 3);
        let mut load = Load::over(1, &server, DEPTH, VALUE_BYTES);
        load.run(warm_up.iter().copied());
        set_counting("on")?;
        let misses = load.run(counted.iter().copied()).misses;
        set_counting("off")?;
        // Callgrind writes its totals as the process ends.
        let mut wire = Wire::to(&server);
        wire.queue(&[b"SHUTDOWN", b"NOSAVE"]);
        wire.flush();
        let total = || {
            let text =
                std::fs::read_to_string(&profile).ok().filter(|text| text.ends_with('\n'))?;
            text.lines().find_map(|line| line.strip_prefix("totals: ")?.parse::<f64>().ok())
        };
        wait_until("callgrind has written its totals", || total().is_some());
        Ok((total().context("no totals")? / counted.len() as f64, misses))
    }
}

//! The benchmarks. docs/benchmarks.md gives the methods and the results.

mod advice;
mod speed;

use std::path::PathBuf;
use std::process::ExitCode;

use advice::curve::Traffic;
use advice::{cost_table, curve_table};
use anyhow::{Context, Result};
use approx_sim::commands::{self, Places, ReplayArgs, Workload};
use approx_sim::replay::{Replay, memory_table};
use clap::{Parser, Subcommand, ValueEnum};
use speed::{Bench, Counter, Part};

/// Miss ratios and speed of approx-evict, beside the server's own policies.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    places: Places,
}

#[derive(Subcommand)]
enum Command {
    /// Replay traces against live servers
    Replay(ReplayArgs),
    /// Run the same engine on a simulated cache, about fifty times as fast
    Simulate(Workload),
    /// Find the memory that exact LRU and allkeys-lfu need to miss as little as adaptive
    Memory(Workload),
    /// Check APPROX.CURVE against replays at half, once and twice a limit
    Curve {
        #[command(flatten)]
        workload: Workload,
        #[arg(long, value_delimiter = ',', default_value = "12mb", value_parser = bytes)]
        limits: Vec<u64>,
        /// Add TTLs, overwrites and deletions
        #[arg(long)]
        churn: bool,
    },
    /// Interleave three traces whose refills wait, under approx.objective misses and time
    Costs {
        #[command(flatten)]
        workload: Workload,
        #[arg(long, default_value = "12mb", value_parser = bytes)]
        limit: u64,
    },
    /// Measure throughput, latency and stalls
    Speed {
        /// All of them, if none is given
        parts: Vec<Part>,
    },
    /// Count the server's instructions for a request, under callgrind
    Instructions {
        #[command(flatten)]
        workload: Workload,
        /// The shared library built from benches/slow_clock.c
        #[arg(long)]
        clock: PathBuf,
    },
}

fn bytes(text: &str) -> Result<u64, &'static str> {
    approx_evict::syntax::typed_bytes(text.as_bytes()).ok_or("expected bytes, such as 12mb")
}

/// Names the module to the harness, and returns the server's binary.
fn server(places: &Places) -> Result<PathBuf> {
    let servers = places.servers()?;
    approx_harness::use_module(servers.module);
    Ok(servers.binary)
}

fn run(Cli { command, places }: Cli) -> Result<()> {
    let (file, text) = match command {
        Command::Replay(args) => return commands::replay(args, &places)?.show(),
        Command::Simulate(workload) => return commands::simulate(&workload, &places)?.show(),
        Command::Memory(workload) => {
            let servers = &places.servers()?;
            let matched = workload.each_case(1, |case| {
                let matched = Replay { servers, case, brief: true, depth: 32 }.match_misses();
                case.note_run("matched");
                vec![matched]
            })?;
            ("memory.md", memory_table(&matched))
        }
        Command::Curve { workload, limits, churn } => {
            let traffic = if churn { Traffic::Churn } else { Traffic::LookAside };
            ("curve.md", curve_table(&server(&places)?, &workload.load()?, &limits, traffic))
        }
        Command::Costs { workload, limit } => {
            let traces = workload.load()?;
            let three = traces.first_chunk().context("give three traces, the dearest first")?;
            ("costs.md", cost_table(&server(&places)?, three.each_ref(), limit))
        }
        Command::Speed { parts } => {
            let binary = server(&places)?;
            let mut bench = Bench::new(&binary);
            let parts = if parts.is_empty() { Part::value_variants() } else { &parts };
            parts.iter().for_each(|&part| bench.run(part));
            ("speed.md", bench.table())
        }
        Command::Instructions { workload, clock } => {
            let counter = Counter { servers: places.servers()?, clock: clock.canonicalize()? };
            ("instructions.md", counter.table(&workload.load()?)?)
        }
    };
    let out = places.out()?;
    std::fs::write(out.join(file), &text)?;
    commands::show(&text, &out)
}

fn main() -> ExitCode {
    commands::exit_code(run(Cli::parse()))
}

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use approx_bench::advice::curve::Traffic;
use approx_bench::advice::{cost_table, curve_table};
use approx_bench::on_every_core;
use approx_bench::replay::{Replay, memory_table};
use approx_bench::report::{self, Row};
use approx_bench::simulate::{MAX_BELADY_REQUESTS, Simulated, Simulation};
use approx_bench::speed::{Bench, Part};
use approx_bench::trace::{ReadOptions, Trace, synthetic_traces};
use approx_evict::policy::{ExactPolicy, Policy};
use approx_harness::{Flavor, Launch, project_root};
use clap::{Args, Parser, Subcommand, ValueEnum};

/// Miss ratios and speed of approx-evict, beside the server's own policies.
#[derive(Parser)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// The redis-server or valkey-server to start [default: the one from scripts/setup.sh]
    #[arg(long, global = true)]
    server: Option<PathBuf>,
    /// Where to write the results [default: target/bench]
    #[arg(long, global = true)]
    out: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Replay traces against live servers
    Replay {
        #[command(flatten)]
        workload: Workload,
        /// Only adaptive, allkeys-lru and allkeys-lfu
        #[arg(long)]
        brief: bool,
        /// Requests in one round trip
        #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1024))]
        depth: u16,
    },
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
}

#[derive(Args)]
struct Workload {
    /// Trace files: plain, gz, xz or zst. Synthetic workloads, if none is given
    traces: Vec<PathBuf>,
    /// Cache sizes, as percentages of a trace's footprint
    #[arg(long, value_delimiter = ',', default_value = "2,5,10,20", value_parser = percentage)]
    sizes: Vec<f64>,
    #[command(flatten)]
    options: ReadOptions,
}

fn percentage(text: &str) -> Result<f64, String> {
    let percent =
        text.trim_end_matches('%').parse().ok().filter(|percent| (0.001..=100.0).contains(percent));
    percent
        .map(|percent: f64| percent / 100.0)
        .ok_or("expected a percentage from 0.001 to 100".into())
}

fn bytes(text: &str) -> Result<u64, &'static str> {
    approx_evict::syntax::bytes_amount(text.as_bytes()).ok_or("expected bytes, such as 12mb")
}

impl Workload {
    fn load(&self) -> Result<Vec<Trace>> {
        let mut traces = match self.traces.is_empty() {
            true => synthetic_traces(&self.options)?,
            false => self
                .traces
                .iter()
                .map(|path| Trace::open(path, &self.options))
                .collect::<Result<_>>()?,
        };
        for at in 0..traces.len() {
            if traces[..at].iter().any(|earlier| earlier.name == traces[at].name) {
                traces[at].name += &format!(" ({})", at + 1);
            }
            let trace = &traces[at];
            eprintln!(
                "{}: {} requests, {} keys, {} bytes",
                trace.name,
                trace.len,
                trace.sizes.len(),
                trace.footprint()
            );
        }
        Ok(traces)
    }

    fn each_case<R: Send>(&self, run: impl Fn(&Trace, f64) -> Vec<R> + Sync) -> Result<Vec<R>> {
        let (traces, mut sizes) = (self.load()?, self.sizes.clone());
        sizes.sort_by(f64::total_cmp);
        sizes.dedup();
        let cases: Vec<_> = traces
            .iter()
            .flat_map(|trace| sizes.iter().map(move |&share| (trace, share)))
            .collect();
        let finished = std::sync::atomic::AtomicUsize::new(1);
        let rows = on_every_core(&cases, |&(trace, share)| {
            let rows = run(trace, share);
            eprintln!(
                "{} of {} cases done",
                finished.fetch_add(1, std::sync::atomic::Ordering::Relaxed),
                cases.len()
            );
            rows
        });
        Ok(rows.into_iter().flatten().collect())
    }
}

fn simulate(trace: &Trace, share: f64) -> Vec<Row> {
    let sampled =
        [Policy::Adaptive, Policy::TwoQueue, Policy::Lfu, Policy::Lru].map(Simulated::Sampled);
    let exact = [ExactPolicy::Lru, ExactPolicy::TwoQueue].map(Simulated::Exact);
    let belady = (trace.len <= MAX_BELADY_REQUESTS).then_some(Simulated::Belady);
    let row = |simulated: Simulated| {
        let score = Simulation::at_share(trace, share).run(simulated);
        Row {
            trace: trace.name.clone(),
            share,
            policy: simulated.name(),
            score,
            memory: None,
            speed: None,
        }
    };
    sampled.into_iter().chain(exact).chain(belady).map(row).collect()
}

fn run(cli: Cli) -> Result<()> {
    let out = cli.out.unwrap_or_else(|| project_root().join("target/bench"));
    std::fs::create_dir_all(&out).with_context(|| format!("cannot make {}", out.display()))?;
    let server = || {
        let binary = cli.server.clone().unwrap_or_else(|| Flavor::Redis7.binary());
        let trial = Launch::bare(&binary).module("").try_start();
        ensure!(
            trial.is_ok(),
            "the server does not start with the module:\n{}",
            trial.err().unwrap_or_default()
        );
        Ok(binary)
    };
    let text = match cli.command {
        Command::Replay { workload, brief, depth } => {
            let binary = &server()?;
            let progress = |row: &Row| {
                eprintln!(
                    "  {} at {:.3}: {} misses {:.4}",
                    row.trace,
                    row.share,
                    row.policy,
                    row.score.miss_ratio()
                )
            };
            let rows = workload.each_case(|trace, share| {
                Replay { binary, trace, share, brief, depth: depth.into() }.run(progress)
            })?;
            report::write(&rows, &out, "replay")?
        }
        Command::Simulate(workload) => {
            report::write(&workload.each_case(simulate)?, &out, "simulate")?
        }
        Command::Memory(workload) => {
            let binary = &server()?;
            let matched = |trace: &Trace, share| {
                vec![Replay { binary, trace, share, brief: true, depth: 32 }.match_misses()]
            };
            let text = memory_table(&workload.each_case(matched)?);
            std::fs::write(out.join("memory.md"), &text)?;
            text
        }
        Command::Curve { workload, limits, churn } => {
            let traffic = if churn { Traffic::Churn } else { Traffic::LookAside };
            curve_table(&server()?, &workload.load()?, &limits, traffic)
        }
        Command::Costs { workload, limit } => {
            let traces = workload.load()?;
            let three = traces.first_chunk().context("give three traces, the dearest first")?;
            cost_table(&server()?, three.each_ref(), limit)
        }
        Command::Speed { parts } => {
            let binary = server()?;
            let mut bench = Bench::new(&binary);
            let parts = if parts.is_empty() { Part::value_variants() } else { &parts };
            parts.iter().for_each(|&part| bench.run(part));
            std::fs::write(out.join("speed.md"), bench.table())?;
            bench.table()
        }
    };
    println!("{text}");
    eprintln!("The results are in {}", out.display());
    Ok(())
}

fn main() -> ExitCode {
    run(Cli::parse()).map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

//! The commands that approx-bench and approx-evict share.

mod places;
mod workload;

pub use places::Places;
pub use workload::{Case, Workload};

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use approx_evict::policy::{ExactPolicy, Policy};

use crate::replay::Replay;
use crate::report::{self, Row};
use crate::simulate::{MAX_BELADY_STEPS, Simulated, Simulation};
use crate::verdict;

const SIMULATED: [Simulated; 7] = [
    Simulated::Sampled(Policy::Adaptive),
    Simulated::Sampled(Policy::TwoQueue),
    Simulated::Sampled(Policy::Lfu),
    Simulated::Sampled(Policy::Lru),
    Simulated::Exact(ExactPolicy::Lru),
    Simulated::Exact(ExactPolicy::TwoQueue),
    Simulated::Belady,
];

#[derive(clap::Args)]
pub struct ReplayArgs {
    #[command(flatten)]
    workload: Workload,
    /// Only adaptive, allkeys-lru and allkeys-lfu
    #[arg(long)]
    brief: bool,
    /// Requests in one round trip
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1024))]
    depth: u16,
}

/// What has been written to the folder `out`.
pub struct Results {
    pub rows: Vec<Row>,
    pub out: PathBuf,
}

impl Results {
    fn write(rows: Vec<Row>, out: PathBuf, name: &str) -> Result<Self> {
        report::write(&rows, &out, name).map(|()| Self { rows, out })
    }

    pub fn show(&self) -> Result<()> {
        show(&verdict::for_people(&self.rows), &self.out)
    }
}

pub fn replay(
    ReplayArgs { workload, brief, depth }: ReplayArgs,
    places: &Places,
) -> Result<Results> {
    let (servers, out) = (&places.servers()?, places.out()?);
    let rows = workload.each_case(Replay::runs(brief), |case| {
        Replay { servers, case, brief, depth: depth.into() }.run()
    })?;
    Results::write(rows, out, "replay")
}

pub fn simulate(workload: &Workload, places: &Places) -> Result<Results> {
    let rows = workload.each_case(SIMULATED.len() as u64, |case| {
        let trace = case.trace;
        let row = |simulated: Simulated| {
            let (costs, capacity) = case.size.costs_and_capacity(trace, simulated.bytes_per_key());
            let simulation = Simulation { trace, costs: &costs, capacity, unscored: 0, seed: 1 };
            case.row(simulated.name(), simulation.run(simulated))
        };
        let fits = |simulated: &Simulated| {
            *simulated != Simulated::Belady || trace.steps <= MAX_BELADY_STEPS
        };
        SIMULATED.into_iter().filter(fits).map(row).collect()
    })?;
    Results::write(rows, places.out()?, "simulate")
}

/// A reader that has seen enough, such as `head`, is no error.
pub fn print(text: &str) -> Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn show(text: &str, out: &Path) -> Result<()> {
    print(text)?;
    eprintln!("The results are in {}", out.display());
    Ok(())
}

pub fn exit_code(outcome: Result<()>) -> ExitCode {
    outcome
        .inspect_err(|error| eprintln!("error: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

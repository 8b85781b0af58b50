//! Speed and stalls, each beside a bare server in the same run.

mod instructions;
mod load;
mod mass;
mod scale;
mod settling;
mod throughput;
mod tool;

pub use instructions::Counter;

use std::path::Path;

use approx_harness::{Launch, Server};

use approx_sim::pin_to_core;
use approx_sim::report::table;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    /// Pipelined GET hits
    Get,
    /// The same with the advisor on, and its memory
    Advisor,
    /// Pipelined SETs that each force an eviction
    Set,
    /// GET, then SET on a miss, with 90% hits
    LookAside,
    /// 50 unpipelined clients with 95% hits, on a million keys and with a replica
    Typical,
    /// Evicting half of a million keys at once
    Mass,
    /// How soon a flooded budget settles
    Settling,
    /// One million keys against ten million; needs 3 GB
    Scale,
    /// The tool on a million keys with no module, beside redis-cli --memkeys
    Tool,
    /// Its evict with a backup and without, and with the module and without
    ToolBackup,
    /// Its memory on one million keys and on ten million; needs 2 GB
    ToolScale,
}

pub struct Bench<'a> {
    binary: &'a Path,
    rows: Vec<Vec<String>>,
}

impl<'a> Bench<'a> {
    pub fn new(binary: &'a Path) -> Self {
        Self { binary, rows: Vec::new() }
    }

    pub fn run(&mut self, part: Part) {
        match part {
            Part::Get => throughput::get_hits(self),
            Part::Advisor => throughput::advised_get_hits(self),
            Part::Set => throughput::evicting_sets(self),
            Part::LookAside => throughput::look_aside(self),
            Part::Typical => throughput::typical_deployment(self),
            Part::Mass => mass::half_of_a_million(self),
            Part::Settling => settling::flooded_budgets(self),
            Part::Scale => scale::one_to_ten_million(self),
            Part::Tool => tool::without_the_module(self),
            Part::ToolBackup => tool::backups(self),
            Part::ToolScale => tool::memory_at_scale(self),
        }
    }

    pub fn table(&self) -> String {
        table(&["case", "module", "peer", "ratio", "target"], &self.rows)
    }

    /// Servers run on one core and the client on another.
    fn start(launch: &Launch) -> Server {
        pin_to_core(1);
        let server = launch.start();
        pin_to_core(0);
        server
    }

    fn native(&self, config: &str) -> Server {
        Self::start(&Launch::bare(self.binary).config(config))
    }

    fn module(&self, config: &str) -> Server {
        Self::start(&Launch::bare(self.binary).module("").config(config))
    }

    fn report(&mut self, case: &str, module: f64, peer: Option<f64>, target: &str) {
        let figure = |value: f64| format!("{value:.*}", if value < 100.0 { 2 } else { 0 });
        let [peer, ratio] =
            [peer, peer.map(|peer| module / peer)].map(|value| value.map_or(String::new(), figure));
        let row = vec![case.into(), figure(module), peer, ratio, target.into()];
        eprintln!("  {}", row.join("  "));
        self.rows.push(row);
    }

    /// Reports the round whose ratio is the median. Each is the module's figure, then the peer's.
    fn report_median(&mut self, case: &str, mut rounds: Vec<[f64; 2]>, target: &str) {
        rounds.sort_by(|a, b| (a[0] / a[1]).total_cmp(&(b[0] / b[1])));
        let [module, peer] = rounds[rounds.len() / 2];
        self.report(case, module, Some(peer), target);
    }
}

use super::pass::Pass;
use super::sampler::Sampler;

/// What a scan is for. That decides when it may delete, and what stands in for a refused size.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub enum Purpose {
    #[default]
    Report,
    Eviction,
    /// Budgets also take expired keys, and their sizes need only be right on average.
    Budgets,
}

/// What one job, or the budgets together, reach and where their scan stands.
#[derive(Default)]
pub struct ScanState {
    pub purpose: Purpose,
    /// In ascending order; `None` for all.
    pub databases: Option<Vec<u32>>,
    pub(super) pass: Pass,
    pub(super) sampler: Option<Sampler>,
    /// No sum is made of scanned keys' sizes.
    pub only_ranks: bool,
    /// It has one short turn, too short to size a cluster's tables.
    pub is_hurried: bool,
    /// Reading a counter holds back its decay on Valkey, so only lfu does.
    pub reads_frequency: bool,
    pub gaps: Gaps,
}

/// Counts of what could not be seen.
#[derive(Default)]
pub struct Gaps {
    /// Keys that the caller's ACL hid.
    pub hidden: u64,
    /// Keys that were asked for by name and not found.
    pub missed: u64,
    /// Keys whose size the server refused, that await a walk, or that are of another module's type.
    pub refused: u64,
    pub unwalked: u64,
    pub foreign: u64,
    /// Draws that were no fair sample.
    pub unfair: u64,
}

impl Gaps {
    pub fn unmeasured(&self) -> u64 {
        self.refused + self.unwalked + self.foreign
    }
}

impl ScanState {
    pub fn restart(&mut self) {
        (self.sampler, self.gaps) = (None, Gaps { hidden: self.gaps.hidden, ..Gaps::default() });
        self.pass.clear();
    }

    pub fn is_between_passes(&self) -> bool {
        self.pass.is_over()
    }

    pub fn new(purpose: Purpose, database: Option<u32>, reads_frequency: bool) -> Self {
        Self { purpose, databases: database.map(|db| vec![db]), reads_frequency, ..Self::default() }
    }
}

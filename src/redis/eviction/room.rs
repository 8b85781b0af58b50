//! Making room ahead of a command that the server would refuse for lack of memory.
//!
//! The command filter deletes keys itself, just before the point at which the server's own eviction
//! would. `watch` picks out the commands, `admission` says whether eviction is safe and of use, and
//! `memory::room` says how much may go.

pub use crate::redis::traffic::demand::{Demand, WATCH, Watch};

use super::admission;
use crate::redis::server::Deleter;
use std::time::Duration;

use super::admission::Admission;
use super::slices::{Background, MAX_OVERTIME_US, Workbench};
use crate::evict::Slice;
use crate::memory::{Reading, Shortage, Urgency};
use crate::redis::api::{Request, ServerInfo, assumed, used_memory_ratio};
use crate::redis::keyspace::Dataset;
use crate::redis::traffic::demand::FULL_RATIO;

/// The longest that one spell over `maxmemory` holds the server up, under `noeviction`. Under any
/// other policy the server evicts what is left, so a slice's time is enough.
const MAX_HOLD_US: u64 = 1_000_000;
const FREEING_POLL: Duration = Duration::from_micros(200);

#[derive(Default)]
pub struct Ahead {
    admission: Admission,
    /// Since memory was last within `maxmemory`.
    held_us: u64,
    pub evicted_keys: u64,
}

impl Ahead {
    /// `request` is the command in the filter. Without one, the caller is in an execution unit.
    pub fn make_room(
        &mut self,
        request: Option<&Request<'_>>,
        demand: Demand,
        background: &mut Background,
        bench: &mut Workbench<'_>,
    ) {
        let allowed_us = if bench.dataset.server.config.evicts_natively() {
            MAX_OVERTIME_US
        } else {
            MAX_HOLD_US
        };
        let is_stuck = background.budgets.overall().is_none_or(|overall| overall.stuck.is_some());
        if is_stuck
            || self.held_us >= allowed_us
            || !bench.dataset.server.may_delete(Deleter::Budget).is_ok()
        {
            return;
        }
        let is_wanted = request.is_none_or(|request| self.admission.is_wanted(request, demand));
        let growth = if is_wanted && has_clients_to_wake(demand) { demand.growth } else { 0 };
        let is_short = growth > 0 || used_memory_ratio() >= FULL_RATIO;
        if !(is_wanted && is_short) {
            return;
        }
        let server = &mut bench.dataset.server;
        server.read_role(bench.ctx);
        let is_barred =
            |request| server.may_delete(Deleter::Filter(admission::nesting(request))).is_err();
        if server.may_delete(Deleter::Budget).is_err() || request.is_some_and(is_barred) {
            return;
        }
        let (started_us, evicted_before) = (bench.dataset.elapsed_us(), bench.totals.evicted_keys);
        let deadline_us = started_us + allowed_us - self.held_us;
        let demand = Demand { growth, ..demand };
        if let Some(shortage) = self.plan(request, demand, background, bench, deadline_us) {
            evict(shortage, request.is_some(), background, bench, deadline_us);
        }
        // Merely opening a key can expire it, which must be replicated too.
        request.inspect(|request| request.context().end_unit());
        self.evicted_keys += bench.totals.evicted_keys - evicted_before;
        self.held_us += bench.dataset.elapsed_us() - started_us;
        self.note_memory();
    }

    /// The shortage to cure: with the command's growth if that can be done, or else without it.
    fn plan(
        &mut self,
        request: Option<&Request<'_>>,
        demand: Demand,
        background: &mut Background,
        bench: &mut Workbench<'_>,
        deadline_us: u64,
    ) -> Option<Shortage> {
        wait_for_freeing(demand.growth, bench.dataset, deadline_us);
        let (shortage, _) = read(demand.request, demand.growth, background, bench)?;
        let without_growth = (demand.growth > 0).then_some(Shortage { growth: 0, ..shortage });
        let options = [shortage].into_iter().chain(without_growth);
        let mut curable = options.filter(|option| option.bytes_to_evict() > 0).peekable();
        curable.peek()?;
        request.is_none_or(|request| self.admission.may_run(request, demand)).then_some(())?;
        curable.find(|option| {
            option.is_within_excess()
                || background.can_free(bench, option.missing_bytes(), deadline_us)
        })
    }

    pub fn forget_commands(&mut self) {
        self.admission = Admission::default();
    }

    /// Ends a spell over `maxmemory`, if memory is back within it.
    #[inline]
    pub fn note_memory(&mut self) {
        if self.held_us > 0 && used_memory_ratio() < FULL_RATIO {
            self.held_us = 0;
        }
    }
}

/// Evicts in rounds, since invalidations and replication take back some of what each one frees.
fn evict(
    Shortage { request, growth, .. }: Shortage,
    in_filter: bool,
    background: &mut Background,
    bench: &mut Workbench<'_>,
    deadline_us: u64,
) {
    while bench.dataset.elapsed_us() < deadline_us
        && let Some((shortage, reading)) = read(request, growth, background, bench)
        && shortage.is_over()
    {
        let (data, keys) = (shortage.level + shortage.bytes_to_evict(), bench.keys());
        let slice = Slice::new(0, deadline_us);
        background.work(bench, Reading { data, ..reading }, slice, in_filter);
        if bench.keys() == keys {
            break;
        }
        wait_for_freeing(growth, bench.dataset, deadline_us);
    }
}

fn read(
    request: u64,
    growth: u64,
    background: &mut Background,
    bench: &mut Workbench<'_>,
) -> Option<(Shortage, Reading)> {
    let reading = background.catch_up(bench, Urgency::CommandWaiting)?;
    let (maxmemory, gauge) = (bench.dataset.server.config.maxmemory, &background.gauge);
    let counted = (f64::from(used_memory_ratio() / FULL_RATIO) * maxmemory as f64) as u64;
    let (data, level, clients) = (reading.data, gauge.level(), gauge.clients());
    Some((Shortage { counted, maxmemory, data, level, clients, request, growth }, reading))
}

fn has_clients_to_wake(demand: Demand) -> bool {
    demand.growth > 0
        && assumed().release.reruns_commands_unfiltered()
        && ServerInfo::section(c"clients").number(c"blocked_clients") > Some(0)
}

/// Large values are freed in the background, and count until they have been. The server's own
/// eviction waits for them too.
fn wait_for_freeing(growth: u64, dataset: &Dataset, deadline_us: u64) {
    while used_memory_ratio() + growth as f32 / dataset.server.config.maxmemory as f32 >= FULL_RATIO
        && ServerInfo::section(c"memory").number(c"lazyfree_pending_objects") > Some(0)
        && dataset.elapsed_us() < deadline_us
    {
        std::thread::sleep(FREEING_POLL);
    }
}

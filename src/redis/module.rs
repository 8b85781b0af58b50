//! The module's state, and keeping it in step with the settings and the server.

use super::advice::curves::Curves;
use super::api::{Ctx, Filter, Global, KeyEvents, LoadPhase, Request, Waker, guard, warn};
use super::config::drift::Digest;
use super::config::restart::Startup;
use super::config::settings;
use super::config::warnings::Warning;
use super::eviction::room::{Ahead, Demand, WATCH, Watch};
use super::eviction::slices::{Background, Workbench};
use super::history::HistoryStore;
use super::jobs::{Job, Jobs};
use super::keyspace::{Dataset, Latencies};
use super::traffic::changes::INBOX;
use super::traffic::invalidations::NOLOOP;
use super::traffic::observer::{OBSERVER, Observer};
use super::traffic::uses::MEANINGS;
use super::traffic::{reactions, uses as tracking};
use crate::evict::{BudgetSpec, Stats};
use crate::policy::{Objective, Policy};
use crate::redis::server::{AccessData, Role};
use crate::scope::{GlobSet, Scope};
use crate::syntax::config_file::{Values, values_of};
use crate::syntax::{Settings, Tracking};

pub static MODULE: Global<Module> = Global::empty();

pub struct Module {
    pub dataset: Dataset,
    pub history: HistoryStore,
    pub ahead: Ahead,
    pub background: Background,
    pub curves: Curves,
    pub jobs: Jobs,
    pub totals: Stats,
    pub slices: Latencies,
    pub longest_slice_us: u64,
    pub slice_us: u64,
    pub warnings: Vec<Warning>,
    pub drift: Digest,
    /// `None` only while the module loads.
    pub startup: Option<Startup>,
    filter: Option<Filter>,
    waker: Waker,
    /// Budgets and jobs take turns to go first.
    jobs_first: bool,
}

/// Drops the module's state, and leaves the server as it was.
pub fn shut_down(ctx: Ctx<'_>) {
    if let Some(module) = MODULE.replace(None) {
        module.filter.into_iter().for_each(|filter| filter.unregister(ctx));
    }
    NOLOOP.replace(None).into_iter().for_each(|mut noloop| noloop.signal(ctx));
    WATCH.replace(None);
    reactions::forget();
    tracking::stop();
    INBOX.replace(None);
    OBSERVER.replace(None);
    MEANINGS.replace(None);
}

impl Module {
    pub fn new(ctx: Ctx<'_>) -> Result<Self, String> {
        let dataset = Dataset::new(ctx);
        Ok(Self {
            history: HistoryStore::new(ctx, &dataset.server.clock),
            dataset,
            ahead: Ahead::default(),
            filter: None,
            background: Background::new(ctx.random_seed()),
            curves: Curves::default(),
            jobs: Jobs::default(),
            totals: Stats::default(),
            slices: Latencies::new(),
            longest_slice_us: 0,
            slice_us: 0,
            warnings: Vec::new(),
            drift: Digest::default(),
            startup: None,
            waker: Waker::new().map_err(|error| format!("cannot make a socket pair: {error}"))?,
            jobs_first: false,
        })
    }

    /// Runs `action` on a state that is up to date. `None` if it is halted or in use.
    pub fn enter<T>(ctx: Ctx<'_>, action: impl FnOnce(&mut Self) -> T) -> Option<T> {
        if guard::is_halted() {
            return None;
        }
        MODULE.with(|module| {
            module.catch_up(ctx);
            action(module)
        })
    }

    fn catch_up(&mut self, ctx: Ctx<'_>) {
        self.history.flush(&self.dataset.server.clock);
        let news = INBOX.with(|inbox| {
            use std::mem::take;
            self.dataset.server.slot_imports = inbox.imports;
            (
                take(&mut inbox.server_changed),
                take(&mut inbox.replaced),
                take(&mut inbox.disconnected),
            )
        });
        let (server_changed, replaced, disconnected) = news.unwrap_or_default();
        self.jobs.cancel(&disconnected);
        for &db in &replaced {
            self.background.invalidate(db);
            self.jobs.restart(db);
            self.curves.clear(db);
        }
        if !replaced.is_empty() {
            self.dataset.note_replaced(ctx);
        }
        if settings::take_edited() | server_changed {
            self.dataset.read_config(ctx);
            self.ahead.forget_commands();
            settings::read(|settings| self.configure(ctx, settings));
        }
    }

    fn configure(&mut self, ctx: Ctx<'_>, settings: &Settings) {
        let limit = settings.limit(self.dataset.server.config.maxmemory);
        let (named, reserves): (Vec<_>, Vec<_>) =
            settings.budgets(self.dataset.server.config.maxmemory).unzip();
        let volatile = settings.volatile_only || self.dataset.server.config.evicts_only_volatile();
        let overall = (limit > 0).then(|| BudgetSpec {
            name: b"approx.maxmemory".to_vec(),
            limit,
            scope: Scope { volatile, ..Scope::default() },
            policy: settings.policy,
            min_idle_ms: settings.min_idle_ms,
        });
        let specs = || named.iter().chain(&overall);
        let needs_history = specs().any(|spec| spec.policy.reads_history() || spec.min_idle_ms > 0);
        let tracks = settings.tracking == Tracking::Yes
            || settings.tracking == Tracking::Auto && needs_history;
        self.history.set_tracking(ctx, &mut self.dataset, tracks.then(|| settings.morris()));
        self.history.saves = settings.save_history;
        let observes = settings.advisor || settings.objective == Objective::Time;
        self.set_observing(ctx, observes.then_some(settings));
        match settings.advisor {
            true => {
                let in_force = if limit > 0 { limit } else { self.dataset.server.config.maxmemory };
                let whole = named.iter().filter(|spec| settings.each(&spec.name).is_none());
                let whole: Vec<_> = whole.cloned().collect();
                self.curves.configure(ctx, settings, &whole, (in_force, volatile));
            }
            false => self.curves.stop(),
        }
        self.set_filtering(ctx, tracks || observes || specs().next().is_some());
        Watch::set(
            (limit > 0).then_some(self.dataset.server.config.maxmemory).filter(|&bytes| bytes > 0),
        );
        if specs().next().is_some() {
            self.dataset.server.config.read_modes(ctx);
        }
        self.dataset.protected = GlobSet::new(settings.protected().iter().cloned());
        if self.filter.is_some() {
            self.dataset.server.databases.look(ctx);
            self.history.set_resident_keys(self.dataset.server.databases.keys(ctx));
        }
        self.slice_us = settings.slice_us();
        self.background.configure(
            ctx,
            &self.dataset,
            settings,
            (&named, &reserves),
            overall.as_ref(),
        );
        self.drift.note_digest(settings.digest(), self.dataset.elapsed_us());
        if self.jobs.iter().any(Job::deletes) {
            self.hear_jobs(ctx);
        }
        let evicts_natively = self.dataset.server.config.evicts_natively();
        let room = [limit, self.dataset.server.config.maxmemory]
            .into_iter()
            .find(|&bytes| bytes > 0)
            .unwrap_or(u64::MAX);
        let warnings = [
            (Warning::NativePolicy, evicts_natively && !settings.protected().is_empty()),
            (
                Warning::NativePolicyAndReserves,
                evicts_natively && reserves.iter().any(|&bytes| bytes > 0),
            ),
            (Warning::Reserves, self.background.budgets.reserves_exceed(room)),
            (Warning::NoMaxmemory, settings.lacks_whole(self.dataset.server.config.maxmemory)),
            (
                Warning::NoClock,
                specs().any(|spec| self.clock_for(spec.policy, spec.min_idle_ms > 0).is_err()),
            ),
        ];
        let warnings: Vec<_> =
            warnings.iter().filter(|(_, holds)| *holds).map(|(warning, _)| *warning).collect();
        for warning in warnings.iter().filter(|warning| !self.warnings.contains(warning)) {
            warn(warning.code_and_text().1);
        }
        self.warnings = warnings;
    }

    pub fn values(&self) -> Values {
        settings::read(|all| {
            values_of(
                all,
                self.dataset.server.config.maxmemory,
                &self.dataset.server.config.maxmemory_policy,
            )
        })
    }

    /// Lets the budgets hear of the keys that jobs delete.
    pub fn hear_jobs(&mut self, ctx: Ctx<'_>) {
        if self.background.is_on() {
            self.background.subscribe(ctx, KeyEvents::Evictions);
        }
    }

    /// `None` stops.
    fn set_observing(&mut self, ctx: Ctx<'_>, settings: Option<&Settings>) {
        let observer = OBSERVER.replace(None);
        let Some(settings) = settings else { return };
        let mut observer = observer.unwrap_or_else(|| Observer::new(ctx.random_seed()));
        observer.families.state_costs(&settings.costs);
        observer.is_loading = self.dataset.server.role == Role::Loading;
        OBSERVER.replace(Some(observer));
        if self.history.history.is_none() {
            tracking::start(None);
        }
        self.background.subscribe(ctx, KeyEvents::Others);
        self.background.subscribe(ctx, KeyEvents::Strings);
        self.background.subscribe(ctx, KeyEvents::Misses);
    }

    fn set_filtering(&mut self, ctx: Ctx<'_>, on: bool) {
        self.filter = match (self.filter.take(), on) {
            (Some(filter), false) => {
                filter.unregister(ctx);
                None
            }
            (filter, _) => filter.or_else(|| on.then(|| Filter::register(ctx))),
        };
    }

    /// Whether anything records what the policy ranks by. If not, which setting fixes that.
    pub fn clock_for(&self, policy: Policy, needs_idle_time: bool) -> Result<(), String> {
        let (native, clock) =
            (&self.dataset.server.config.maxmemory_policy, self.dataset.server.key_clock.holds);
        match policy {
            _ if self.history.history.is_some() => Ok(()),
            Policy::TwoQueue | Policy::Adaptive => Err(format!(
                "policy {} needs the module's own record of accesses: set approx.tracking to yes",
                policy.name()
            )),
            Policy::Lfu if clock != AccessData::Frequency => Err(format!(
                "the server counts no hits under maxmemory-policy {native}: set approx.tracking to yes, or maxmemory-policy to allkeys-lfu or volatile-lfu"
            )),
            _ if clock != AccessData::IdleTime && (needs_idle_time || policy == Policy::Lru) => {
                Err(format!(
                    "the server keeps no idle times under maxmemory-policy {native}: set approx.tracking to yes, or maxmemory-policy to noeviction or allkeys-lru"
                ))
            }
            _ => Ok(()),
        }
    }

    pub fn on_cron(&mut self, ctx: Ctx<'_>) {
        self.dataset.on_cron(ctx);
        self.history.note_cron(&mut self.dataset);
        if self.filter.is_some() {
            self.dataset.server.databases.look_if_due(ctx);
            let keys = self.dataset.server.databases.keys(ctx);
            self.background.on_cron(ctx, &self.dataset, keys);
            OBSERVER.with(Observer::end_period);
            self.curves.catch_up(ctx, &mut self.dataset, true);
            self.curves.follow_memory(Some(self.history.bytes_per_key()));
            self.make_room_after_pause(ctx);
        }
    }

    pub fn on_loading(&mut self, ctx: Ctx<'_>, phase: LoadPhase) {
        let is_loading = matches!(phase, LoadPhase::FromDisk | LoadPhase::FromPrimary);
        self.dataset.server.note_role(ctx, Some(is_loading));
        OBSERVER.with(|observer| observer.is_loading = self.dataset.server.role == Role::Loading);
        self.history.note_loading(ctx, &mut self.dataset, phase);
    }

    /// The two kinds of work, and what they work with.
    pub fn parts<'a>(
        &'a mut self,
        ctx: Ctx<'a>,
    ) -> (&'a mut Jobs, (&'a mut Background, &'a mut Ahead), Workbench<'a>) {
        let (dataset, history, totals) =
            (&mut self.dataset, self.history.history.as_mut(), &mut self.totals);
        (
            &mut self.jobs,
            (&mut self.background, &mut self.ahead),
            Workbench { ctx, dataset, history, totals },
        )
    }

    pub fn make_room(&mut self, ctx: Ctx<'_>, request: Option<&Request<'_>>, demand: Demand) {
        self.history.flush(&self.dataset.server.clock);
        self.timed(|module, _| {
            let (_, (background, ahead), mut bench) = module.parts(ctx);
            ahead.make_room(request, demand, background, &mut bench);
            false
        });
        reactions::set_awaited(false);
    }

    pub fn make_room_after_pause(&mut self, ctx: Ctx<'_>) {
        if let Some(demand) = WATCH.with(Watch::demand_after_pause).flatten() {
            self.make_room(ctx, None, demand);
        }
    }

    /// Runs before each sleep of the event loop, which is the one place where it is always safe
    /// to delete and never long between two turns.
    pub fn run_slice(&mut self, ctx: Ctx<'_>) {
        let idle = self.filter.is_none() && self.jobs.is_empty();
        let more = !idle
            && self.timed(|module, started_us| module.work(ctx, started_us + module.slice_us));
        self.waker.keep_awake(more);
    }

    fn work(&mut self, ctx: Ctx<'_>, ends_us: u64) -> bool {
        // First, so that what was written is measured before it can be evicted.
        self.curves.catch_up(ctx, &mut self.dataset, false);
        self.make_room_after_pause(ctx);
        self.jobs_first = !self.jobs_first && !self.jobs.is_empty();
        let jobs_first = self.jobs_first;
        let (jobs, (background, ahead), mut bench) = self.parts(ctx);
        let mut more = jobs_first && jobs.run(&mut bench, ends_us);
        more |= background.run(&mut bench, ends_us);
        more |= !jobs_first && jobs.run(&mut bench, ends_us);
        ahead.note_memory();
        more |=
            self.curves.measure_unevictable(ctx, &mut self.dataset, &mut self.jobs.giants, ends_us);
        more |= self.dataset.walk_giants(ctx, ends_us);
        if self.history.history.is_some() {
            self.history.set_resident_keys(self.dataset.server.databases.keys(ctx));
        }
        if let Some(history) = &mut self.history.history {
            let mut resizing = history.tidy();
            while resizing && self.dataset.elapsed_us() < ends_us {
                resizing = history.tidy();
            }
            more |= resizing;
        }
        more
    }

    /// Counts `work` as a slice if it did anything. It is given the time, and says whether more is left.
    fn timed(&mut self, work: impl FnOnce(&mut Self, u64) -> bool) -> bool {
        let started_us = self.dataset.elapsed_us();
        let done_before = self.totals.sampled_keys + self.totals.evicted_keys;
        let more = work(self, started_us);
        if more || done_before != self.totals.sampled_keys + self.totals.evicted_keys {
            let took_us = self.dataset.elapsed_us() - started_us;
            self.slices.note(took_us as f64);
            self.longest_slice_us = self.longest_slice_us.max(took_us);
        }
        more
    }
}

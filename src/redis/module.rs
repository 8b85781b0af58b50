//! The module's state, and keeping it in step with the settings and the server.

use super::advice::curves::Curves;
use super::advice::protected::ProtectedBytes;
use super::api::{Ctx, Global, KeyEvents, LoadPhase, Request, Waker, guard, warn};
use super::config::digest::Digest;
use super::config::restart::Startup;
use super::config::settings;
use super::config::warnings::Warning;
use super::eviction::{Eviction, LiveNode, Plan, Records, Room, StuckLog};
use super::history::HistoryStore;
use super::jobs::{Job, Jobs, Workbench};
use super::keyspace::{Dataset, Latencies, Purpose, ScanState};
use super::server::{AccessData, Deleter, Obstacle, Role, client_list};
use super::traffic::{Demand, LiveProbe, Observer, TRAFFIC, with_observer};
use crate::evict::Stats;
use crate::policy::{Objective, Policy};
use crate::scope::GlobSet;
use crate::syntax::config_file::{Values, values_of};
use crate::syntax::{Settings, Tracking};

pub static MODULE: Global<Module> = Global::empty();

/// On Redis 7.0 the count of open transactions is corrected this often.
const TRANSACTION_RECOUNT_US: u64 = 5_000_000;

pub struct Module {
    pub dataset: Dataset,
    pub history: HistoryStore,
    pub eviction: Eviction,
    pub room: Room,
    pub budget_scan: ScanState,
    pub curves: Curves,
    pub protected: ProtectedBytes,
    pub jobs: Jobs,
    pub totals: Stats,
    pub slices: Slices,
    pub warnings: Vec<Warning>,
    pub digest: Digest,
    /// `None` only while the module loads.
    pub startup: Option<Startup>,
    stuck_log: StuckLog,
    /// Whether the settings ask for tracking, a budget or the advisor.
    follows_traffic: bool,
    transactions_counted_us: u64,
}

/// The module's turns in the event loop.
pub struct Slices {
    pub latencies: Latencies,
    pub longest_us: u64,
    length_us: u64,
    waker: Waker,
    /// Budgets and jobs take turns to go first.
    jobs_first: bool,
}

impl Module {
    pub fn new(ctx: Ctx<'_>) -> Result<Self, String> {
        let waker = Waker::new().map_err(|error| format!("cannot make a socket pair: {error}"))?;
        let dataset = Dataset::new(ctx);
        Ok(Self {
            history: HistoryStore::new(ctx, &dataset.server.clock),
            dataset,
            eviction: Eviction::new(ctx.random_seed()),
            room: Room::default(),
            budget_scan: ScanState::new(Purpose::Budgets, None, false),
            curves: Curves::default(),
            protected: ProtectedBytes::default(),
            jobs: Jobs::default(),
            totals: Stats::default(),
            slices: Slices {
                latencies: Latencies::new(),
                longest_us: 0,
                length_us: 0,
                waker,
                jobs_first: false,
            },
            warnings: Vec::new(),
            digest: Digest::default(),
            startup: None,
            stuck_log: StuckLog::default(),
            follows_traffic: false,
            transactions_counted_us: 0,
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
        let news = TRAFFIC.with(|traffic| std::mem::take(&mut traffic.news)).unwrap_or_default();
        let slot_imports = &mut self.dataset.server.slot_imports;
        *slot_imports = slot_imports.saturating_add_signed(news.slot_imports);
        self.jobs.cancel(&news.abandoned_jobs);
        for &db in &news.replaced {
            self.eviction.invalidate(db);
            self.jobs.restart(db);
            self.curves.clear(db);
        }
        if !news.replaced.is_empty() {
            self.room.forget_search();
            self.dataset.note_replaced(ctx);
        }
        if settings::take_edited() | news.server_changed {
            self.dataset.read_config(ctx);
            settings::read(|settings| self.configure(ctx, settings));
        }
    }

    fn configure(&mut self, ctx: Ctx<'_>, settings: &Settings) {
        let config = &self.dataset.server.config;
        let plan = Plan::new(settings, config.maxmemory, config.evicts_only_volatile());
        let has_budgets = plan.specs().next().is_some();
        let needs_history =
            plan.specs().any(|spec| spec.policy.reads_history() || spec.min_idle_ms > 0);
        let tracks = match settings.tracking {
            Tracking::Auto => needs_history,
            chosen => chosen == Tracking::Yes,
        };
        let observes = settings.advisor || settings.objective == Objective::Time;
        self.follows_traffic = tracks || observes || has_budgets;
        self.history.set_tracking(ctx, &mut self.dataset, tracks.then(|| settings.morris()));
        self.history.saves = settings.save_history;
        self.dataset.protected = GlobSet::new(settings.protected().iter().cloned());
        self.slices.length_us = settings.numbers.slice_us;
        if has_budgets {
            self.dataset.server.config.read_modes(ctx);
        }
        if self.follows_traffic {
            self.dataset.server.databases.look(ctx);
            self.history.set_resident_keys(self.dataset.server.databases.keys(ctx));
        }
        self.configure_traffic(ctx, observes.then_some(settings), &plan);
        self.configure_advice(ctx, settings, &plan);
        self.configure_eviction(ctx, settings, &plan);
        self.digest.note(settings.digest(), self.dataset.elapsed_us());
        self.review_warnings(settings, &plan);
    }

    /// `observing` is `None` if nothing needs the observer.
    fn configure_traffic(&mut self, ctx: Ctx<'_>, observing: Option<&Settings>, plan: &Plan) {
        let server = &mut self.dataset.server;
        TRAFFIC.with(|traffic| {
            traffic.set_maxmemory(plan.room_within(server.config.maxmemory));
            if traffic.subscriptions.set_filter(ctx, self.follows_traffic) {
                traffic.databases = server.databases.count(ctx);
            } else {
                traffic.forget_clients();
            }
            if plan.specs().next().is_some() {
                traffic.subscriptions.add(ctx, KeyEvents::Others);
            }
            // The overall budget sees the server's own evictions in its memory.
            if !plan.named.is_empty() && server.config.evicts_natively() {
                traffic.subscriptions.add(ctx, KeyEvents::Evictions);
            }
            let Some(settings) = observing else {
                traffic.observer = None;
                return;
            };
            let observer =
                traffic.observer.get_or_insert_with(|| Box::new(Observer::new(ctx.random_seed())));
            observer.families.state_costs(&settings.costs);
            observer.is_loading = server.role == Role::Loading;
            for events in [KeyEvents::Others, KeyEvents::Strings, KeyEvents::Misses] {
                traffic.subscriptions.add(ctx, events);
            }
            if settings.advisor {
                traffic.subscriptions.add(ctx, KeyEvents::Evictions);
            }
        });
    }

    fn configure_advice(&mut self, ctx: Ctx<'_>, settings: &Settings, plan: &Plan) {
        self.protected.configure(settings.protected());
        if !settings.advisor {
            return self.curves.stop();
        }
        let whole = plan.named.iter().filter(|spec| settings.each(&spec.name).is_none());
        let whole: Vec<_> = whole.cloned().collect();
        self.curves.configure(
            ctx,
            settings,
            &whole,
            (self.limit_in_force(plan), plan.is_volatile_only),
        );
    }

    /// 0 if there is none.
    fn limit_in_force(&self, plan: &Plan) -> u64 {
        if plan.limit() > 0 { plan.limit() } else { self.dataset.server.config.maxmemory }
    }

    fn configure_eviction(&mut self, ctx: Ctx<'_>, settings: &Settings, plan: &Plan) {
        let (eviction, room, mut node, _) = self.eviction_parts(ctx);
        eviction.configure(&mut node, settings, plan);
        room.forget_search();
        self.budget_scan.databases = self.eviction.budgets.spaces();
        self.budget_scan.only_ranks = plan.named.is_empty();
        self.budget_scan.reads_frequency = plan.specs().any(|spec| spec.policy == Policy::Lfu);
        if self.jobs.iter().any(Job::deletes) {
            self.hear_jobs(ctx);
        }
    }

    fn review_warnings(&mut self, settings: &Settings, plan: &Plan) {
        let config = &self.dataset.server.config;
        let has_reserves = plan.reserves.iter().any(|&bytes| bytes > 0);
        let room = match self.limit_in_force(plan) {
            0 => u64::MAX,
            limit => limit,
        };
        let lacks_clock =
            plan.specs().any(|spec| self.clock_for(spec.policy, spec.min_idle_ms > 0).is_err());
        let conditions = [
            (Warning::NativePolicy, config.evicts_natively() && !settings.protected().is_empty()),
            (Warning::NativePolicyAndReserves, config.evicts_natively() && has_reserves),
            (Warning::Reserves, self.eviction.budgets.reserves_exceed(room)),
            (Warning::NoMaxmemory, settings.lacks_whole(config.maxmemory)),
            (Warning::NoClock, lacks_clock),
        ];
        let logged = std::mem::take(&mut self.warnings);
        for (warning, _) in conditions.into_iter().filter(|(_, holds)| *holds) {
            if !logged.contains(&warning) {
                warn(warning.code_and_text().1);
            }
            self.warnings.push(warning);
        }
    }

    pub fn values(&self) -> Values {
        let config = &self.dataset.server.config;
        settings::read(|all| values_of(all, config.maxmemory, &config.maxmemory_policy))
    }

    /// Lets the budgets hear of the keys that jobs delete.
    pub fn hear_jobs(&mut self, ctx: Ctx<'_>) {
        if self.eviction.is_on() {
            TRAFFIC.with(|traffic| traffic.subscriptions.add(ctx, KeyEvents::Evictions));
        }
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

    /// Whether nothing more will be counted or evicted until the keys or the settings change.
    pub fn is_settled(&self) -> bool {
        let has_news = TRAFFIC.with(|traffic| {
            let changes = &traffic.changes.pending;
            !changes.is_empty() || changes.writes > 0 || !traffic.news.replaced.is_empty()
        });
        let budgets_are_settled = match self.dataset.server.may_delete(Deleter::Budget) {
            Err(Obstacle::Replica) => true,
            _ => has_news == Some(false) && self.eviction.is_settled(self.dataset.elapsed_us()),
        };
        budgets_are_settled && self.jobs.is_empty() && !self.dataset.sizes.giants.is_walking()
    }

    pub fn on_cron(&mut self, ctx: Ctx<'_>) {
        self.dataset.on_cron(ctx);
        self.history.note_cron(&mut self.dataset);
        if !self.follows_traffic {
            return;
        }
        self.dataset.server.databases.look_if_due(ctx);
        let doubtful_sizes = self.budget_scan.gaps.refused + self.dataset.sizes.giants.corrections;
        let (eviction, _, mut node, _) = self.eviction_parts(ctx);
        eviction.on_cron(&mut node, doubtful_sizes);
        self.stuck_log.review(self.eviction.statuses());
        self.recount_transactions(ctx);
        with_observer(Observer::end_period);
        self.curves.catch_up(ctx, &mut self.dataset, true);
        self.curves.follow_memory(Some(self.history.bytes_per_key()));
        self.make_room_after_pause(ctx);
    }

    /// Redis 7.0 does not show whose MULTI was refused, or whose RESET ended one.
    fn recount_transactions(&mut self, ctx: Ctx<'_>) {
        let now_us = self.dataset.elapsed_us();
        if TRAFFIC.with(|traffic| traffic.clients.has_unknown_transactions()) != Some(true) {
            self.transactions_counted_us = now_us;
        }
        if now_us < self.transactions_counted_us + TRANSACTION_RECOUNT_US {
            return;
        }
        self.transactions_counted_us = now_us;
        let open = client_list::open_transactions(ctx);
        TRAFFIC.with(|traffic| {
            let queued = traffic.clients.set_unknown_transactions(open);
            traffic.run_queued_reads(ctx, queued);
        });
    }

    pub fn on_loading(&mut self, ctx: Ctx<'_>, phase: LoadPhase) {
        let is_loading = matches!(phase, LoadPhase::FromDisk | LoadPhase::FromPrimary);
        self.dataset.server.note_role(ctx, Some(is_loading));
        with_observer(|observer| observer.is_loading = is_loading);
        self.history.note_loading(ctx, &mut self.dataset, phase);
    }

    pub fn jobs_and_workbench<'a>(&'a mut self, ctx: Ctx<'a>) -> (&'a mut Jobs, Workbench<'a>) {
        let history = self.history.history.as_mut();
        (
            &mut self.jobs,
            Workbench { ctx, dataset: &mut self.dataset, history, totals: &mut self.totals },
        )
    }

    fn eviction_parts<'a>(
        &'a mut self,
        ctx: Ctx<'a>,
    ) -> (&'a mut Eviction, &'a mut Room, LiveNode<'a>, Records<'a>) {
        let node = LiveNode { ctx, dataset: &mut self.dataset, scan: &mut self.budget_scan };
        let records = Records { history: self.history.history.as_mut(), totals: &mut self.totals };
        (&mut self.eviction, &mut self.room, node, records)
    }

    pub fn make_room(&mut self, ctx: Ctx<'_>, request: Option<&Request<'_>>, demand: Demand) {
        self.history.flush(&self.dataset.server.clock);
        self.timed(|module, _| {
            let (eviction, room, mut node, mut records) = module.eviction_parts(ctx);
            room.make(eviction, &mut node, &mut records, demand, request);
            false
        });
        TRAFFIC.with(|traffic| traffic.reactions.are_awaited = false);
    }

    pub fn make_room_after_pause(&mut self, ctx: Ctx<'_>) {
        let demand = TRAFFIC.with(|traffic| traffic.headroom.as_mut()?.after_pause(&LiveProbe));
        if let Some(demand) = demand.flatten() {
            self.make_room(ctx, None, demand);
        }
    }

    /// Runs before each sleep of the event loop, which is the one place where it is always safe
    /// to delete and never long between two turns.
    pub fn run_slice(&mut self, ctx: Ctx<'_>) {
        let has_work = self.follows_traffic || !self.jobs.is_empty();
        let more = has_work
            && self
                .timed(|module, started_us| module.work(ctx, started_us + module.slices.length_us));
        self.slices.waker.keep_awake(more);
    }

    /// Returns whether there is more to do at once.
    fn work(&mut self, ctx: Ctx<'_>, ends_us: u64) -> bool {
        // First, so that what was written is measured before it can be evicted.
        self.curves.catch_up(ctx, &mut self.dataset, false);
        self.make_room_after_pause(ctx);
        self.slices.jobs_first = !self.slices.jobs_first && !self.jobs.is_empty();
        let mut more = self.slices.jobs_first && self.run_jobs(ctx, ends_us);
        let (eviction, room, mut node, mut records) = self.eviction_parts(ctx);
        more |= eviction.run_slice(&mut node, &mut records, ends_us);
        room.note_memory(&node);
        more |= !self.slices.jobs_first && self.run_jobs(ctx, ends_us);
        more |=
            self.curves.measure_unevictable(ctx, &mut self.dataset, &mut self.jobs.giants, ends_us);
        more |= self.follows_traffic
            && self.protected.measure(ctx, &mut self.dataset, &mut self.jobs.giants, ends_us);
        more |= self.dataset.walk_giants(ctx, ends_us);
        more | self.history.tidy(ctx, &mut self.dataset, ends_us)
    }

    fn run_jobs(&mut self, ctx: Ctx<'_>, ends_us: u64) -> bool {
        let (jobs, mut workbench) = self.jobs_and_workbench(ctx);
        jobs.run(&mut workbench, ends_us)
    }

    /// Counts `work` as a slice if it did anything. It is given the time, and says whether more is left.
    fn timed(&mut self, work: impl FnOnce(&mut Self, u64) -> bool) -> bool {
        let started_us = self.dataset.elapsed_us();
        let done_before = self.totals.sampled_keys + self.totals.evicted_keys;
        let more = work(self, started_us);
        if more || done_before != self.totals.sampled_keys + self.totals.evicted_keys {
            let took_us = self.dataset.elapsed_us() - started_us;
            self.slices.latencies.note(took_us as f64);
            self.slices.longest_us = self.slices.longest_us.max(took_us);
        }
        more
    }
}

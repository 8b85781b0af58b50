//! The module's state, and keeping it in step with the settings and the server.

use super::api::{Ctx, Global, Waker, warn};
use super::background::Background;
use super::inbox::INBOX;
use super::jobs::Jobs;
use super::keyspace::{Server, Timings, wall_clock_ms};
use super::{guard, settings, tracking};
use crate::evict::{BudgetSpec, Stats};
use crate::policy::{History, Policy};
use crate::scope::{GlobSet, Scope};
use crate::syntax::{Level, Settings, Tracking};

pub static MODULE: Global<Module> = Global::empty();

pub struct Module {
    pub server: Server,
    pub history: Option<History>,
    pub background: Background,
    pub jobs: Jobs,
    pub totals: Stats,
    pub slices: Timings,
    pub longest_slice_us: u64,
    pub slice_us: u64,
    pub warnings: Vec<Warning>,
    waker: Waker,
    /// Budgets and jobs take turns to go first.
    jobs_first: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Warning {
    NativePolicy,
    NoMaxmemory,
    NoClock,
}

impl Warning {
    pub fn code_and_text(self) -> (&'static str, &'static str) {
        match self {
            Self::NativePolicy => (
                "native_policy_can_evict_protected_keys",
                "the server's own maxmemory-policy can evict protected keys; set it to noeviction",
            ),
            Self::NoMaxmemory => (
                "percentage_without_maxmemory",
                "approx.maxmemory is a share of maxmemory, which is 0, so it is off",
            ),
            Self::NoClock => (
                "policy_needs_tracking",
                "a budget's policy cannot tell keys apart with approx.tracking no; set it to auto",
            ),
        }
    }
}

impl Module {
    pub fn new(ctx: Ctx<'_>) -> Result<Self, String> {
        Ok(Self {
            server: Server::new(ctx),
            history: None,
            background: Background::new(ctx.random_seed()),
            jobs: Jobs::default(),
            totals: Stats::default(),
            slices: Timings::new(),
            longest_slice_us: 0,
            slice_us: 0,
            warnings: Vec::new(),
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
        if let Some(history) = &mut self.history {
            tracking::flush_into(history);
        }
        let news = INBOX.with(|inbox| {
            use std::mem::take;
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
        }
        if !replaced.is_empty() && self.server.find_filled(ctx) == 0 {
            self.server.note_emptied();
        }
        if settings::take_edited() | server_changed {
            self.server.read_config(ctx);
            settings::read(|settings| self.configure(ctx, settings));
        }
    }

    fn configure(&mut self, ctx: Ctx<'_>, settings: &Settings) {
        let limit = match settings.maxmemory {
            Level::Bytes(bytes) => bytes,
            Level::Percent(percent) => {
                (u128::from(self.server.maxmemory) * u128::from(percent) / 100) as u64
            }
        };
        let named: Vec<_> = settings.budgets().collect();
        let overall = (limit > 0).then(|| BudgetSpec {
            name: b"approx.maxmemory".to_vec(),
            limit,
            scope: Scope { volatile: settings.volatile_only, ..Scope::default() },
            policy: settings.policy,
            min_idle_ms: 0,
        });
        let specs = || named.iter().chain(&overall);
        let needs_history = specs().any(|spec| spec.policy.reads_history() || spec.min_idle_ms > 0);
        self.set_tracking(ctx, settings, needs_history);
        self.server.protected = GlobSet::new(settings.protected().iter().cloned());
        let keys = self.server.find_filled(ctx);
        self.history.iter_mut().for_each(|history| history.set_resident_keys(keys));
        self.slice_us = settings.slice_us();
        self.background.configure(ctx, &self.server, settings, &named, overall.as_ref());
        let evicts_natively =
            self.server.maxmemory > 0 && self.server.maxmemory_policy != "noeviction";
        let warnings = [
            (Warning::NativePolicy, evicts_natively && !settings.protected().is_empty()),
            (Warning::NoMaxmemory, limit == 0 && matches!(settings.maxmemory, Level::Percent(1..))),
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

    fn set_tracking(&mut self, ctx: Ctx<'_>, settings: &Settings, needed: bool) {
        if settings.tracking == Tracking::No || (settings.tracking == Tracking::Auto && !needed) {
            tracking::stop(ctx);
            (self.history, self.server.tracked_since_ms) = (None, None);
            return;
        }
        let history = self.history.get_or_insert_with(|| {
            let history = History::new(ctx.random_seed(), settings.morris());
            tracking::start(ctx, &history);
            self.server.tracked_since_ms = Some(wall_clock_ms() - 1.0);
            history
        });
        history.set_morris(settings.morris());
    }

    /// Whether anything records what the policy ranks by. If not, which setting fixes that.
    pub fn clock_for(&self, policy: Policy, needs_idle_time: bool) -> Result<(), String> {
        let (native, counts) = (&self.server.maxmemory_policy, self.server.counts_frequency());
        match policy {
            _ if self.history.is_some() => Ok(()),
            Policy::TwoQueue | Policy::Adaptive => Err(format!(
                "policy {} needs the module's own record of accesses: set approx.tracking to yes",
                policy.name()
            )),
            Policy::Lfu if !counts => Err(format!(
                "the server counts no hits under maxmemory-policy {native}: set approx.tracking to yes, or maxmemory-policy to allkeys-lfu or volatile-lfu"
            )),
            _ if counts && (needs_idle_time || policy == Policy::Lru) => Err(format!(
                "the server keeps no idle times under maxmemory-policy {native}: set approx.tracking to yes, or maxmemory-policy to noeviction or allkeys-lru"
            )),
            _ => Ok(()),
        }
    }

    pub fn on_cron(&mut self, ctx: Ctx<'_>) {
        self.server.on_cron(ctx);
        if self.history.is_some() || self.background.is_on() {
            let keys = self.server.find_filled(ctx);
            self.background.on_cron(&self.server, keys);
        }
    }

    /// Runs before each sleep of the event loop, which is the one place where it is always safe
    /// to delete and never long between two turns.
    pub fn run_slice(&mut self, ctx: Ctx<'_>) {
        if self.history.is_none() && !self.background.is_on() && self.jobs.is_empty() {
            return self.waker.keep_awake(false);
        }
        let started_us = self.server.elapsed_us();
        let ends_us = started_us + self.slice_us;
        let sampled = self.totals.sampled_keys + self.totals.evicted_keys;
        self.jobs_first = !self.jobs_first && !self.jobs.is_empty();
        let mut more = self.jobs_first && self.run_jobs(ctx, ends_us);
        more |= self.background.run(
            ctx,
            &mut self.server,
            self.history.as_mut(),
            &mut self.totals,
            ends_us,
        );
        if !self.jobs_first {
            more |= self.run_jobs(ctx, ends_us);
        }
        if let Some(history) = &mut self.history {
            history.set_resident_keys(self.server.count_keys(ctx));
            let mut resizing = history.tidy();
            while resizing && self.server.elapsed_us() < ends_us {
                resizing = history.tidy();
            }
            more |= resizing;
        }
        self.waker.keep_awake(more);
        if more || sampled != self.totals.sampled_keys + self.totals.evicted_keys {
            let took_us = self.server.elapsed_us() - started_us;
            self.slices.note(took_us as f64);
            self.longest_slice_us = self.longest_slice_us.max(took_us);
        }
    }

    fn run_jobs(&mut self, ctx: Ctx<'_>, ends_us: u64) -> bool {
        self.jobs.run(ctx, &mut self.server, self.history.as_mut(), &mut self.totals, ends_us)
    }
}

//! Making room ahead of a command that the server would refuse. `memory::room` has the rule.
//!
//! A deletion must be replicated as a unit of its own, which the command filter is not. So the
//! filter runs an internal command, and that does the work.

use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::api::{Ctx, Global, Request, Str, used_memory_ratio};
use super::background::{
    BYTES_PER_WRITE, Background, MAX_OVERTIME_US, PRESSING_OVERTIME_US_PER_WRITE, Workbench,
};
use super::inbox::{INBOX, request_bytes};
use super::keyspace::{Server, wall_clock_ms};
use super::tracking::Verb;
use crate::evict::Slice;
use crate::memory::{Lender, Reading, Shortage, Urgency};

pub const COMMAND: &CStr = c"approx.makeroom";
/// The server's ratio is a single-precision number.
const FULL_RATIO: f32 = 1.0 - 2.0 * f32::EPSILON;
/// Each turn of the event loop may spend this long, and more for each write, up to a slice's cap.
const BASE_TIME_US: u64 = 2000;
/// Eviction counts as making progress for this long after a deletion.
const PROGRESS_US: u64 = 100_000;
/// A CONFIG REWRITE may have been queued, so for this long an EXEC sees the true limit.
const REWRITE_MS: f64 = 1000.0;
/// These never call a command, or let clients in, while they hold a key open.
const HARMLESS_MODULES: [&[u8]; 3] = [b"approx", b"vectorset", b"lua"];

/// The filter's side, which is there while `approx.maxmemory` and `maxmemory` are both set.
static WATCH: Global<Watch> = Global::empty();
static LIMIT_IS_RAISED: AtomicBool = AtomicBool::new(false);
/// What the filter wants of the internal command.
static ERRAND: Global<Errand> = Global::empty();

#[derive(Default)]
struct Watch {
    rewrite_seen_ms: f64,
}

#[derive(Clone, Copy)]
pub enum Errand {
    MakeRoom { request_bytes: u64 },
    ShowTrueLimit,
}

pub fn set_watching(on: bool) {
    let watch = WATCH.replace(None).unwrap_or_default();
    WATCH.replace(on.then_some(watch));
}

/// Whether the filter is being called for the internal command, or for what that calls.
#[inline]
pub fn is_under_way() -> bool {
    ERRAND.with(|_| ()).is_some()
}

/// `None` if a client, and not the filter, has called the internal command.
pub fn errand() -> Option<Errand> {
    ERRAND.with(|errand| *errand)
}

#[inline]
pub fn on_request(request: &Request<'_>, verb: Verb) {
    let wanted = WATCH.with(|watch| {
        if verb == Verb::Config && request.word_is(1, "rewrite") {
            watch.rewrite_seen_ms = wall_clock_ms();
        }
        let may_rewrite = || wall_clock_ms() < watch.rewrite_seen_ms + REWRITE_MS;
        if matches!(verb, Verb::Config | Verb::Info) || verb == Verb::Exec && may_rewrite() {
            return LIMIT_IS_RAISED.load(Relaxed).then_some(Errand::ShowTrueLimit);
        }
        (used_memory_ratio() >= FULL_RATIO)
            .then(|| Errand::MakeRoom { request_bytes: request_bytes(request) })
    });
    if let Some(errand) = wanted.flatten() {
        run_errand(request, errand);
    }
}

#[cold]
fn run_errand(request: &Request<'_>, errand: Errand) {
    // Keys must not vanish under a script, nor when one that runs long lets other clients in.
    let flags = request.context().flags();
    if !flags.is_mid_unit() && !flags.is_loading() && !flags.is_replica() {
        ERRAND.replace(Some(errand));
        request.run_first(COMMAND);
        ERRAND.replace(None);
    }
}

/// The module's side.
#[derive(Default)]
pub struct Ahead {
    lender: Lender,
    /// In this turn of the event loop.
    spent_us: u64,
    progress_at_us: Option<u64>,
    evictions_seen: u64,
    pub evicted_keys: u64,
    pub raises: u64,
}

impl Ahead {
    pub fn run(&mut self, errand: Errand, background: &mut Background, bench: &mut Workbench<'_>) {
        match errand {
            Errand::ShowTrueLimit => set_raised_limit(bench.ctx, bench.server, None),
            Errand::MakeRoom { request_bytes } => self.make_room(request_bytes, background, bench),
        }
    }

    fn make_room(&mut self, request: u64, background: &mut Background, bench: &mut Workbench<'_>) {
        let started_us = bench.server.elapsed_us();
        let Some(reading) = background.catch_up(bench, Urgency::CommandWaiting) else { return };
        if !bench.server.may_evict() {
            return;
        }
        let bytes = shortage(reading, request, background, bench.server).bytes_to_evict();
        let writes = background.writes + request / BYTES_PER_WRITE;
        let allowed_us =
            (BASE_TIME_US + writes * PRESSING_OVERTIME_US_PER_WRITE).min(MAX_OVERTIME_US);
        let evicts = bytes > 0 && only_harmless_modules(bench.ctx);
        if evicts && self.spent_us < allowed_us {
            let (overtime_ends_us, before) =
                (started_us + allowed_us - self.spent_us, bench.totals.evicted_keys);
            let reading = Reading { data: background.gauge.level() + bytes, ..reading };
            background.work(bench, reading, Slice { ends_us: 0, overtime_ends_us, busy: false });
            self.evicted_keys += bench.totals.evicted_keys - before;
            self.spent_us += bench.server.elapsed_us() - started_us;
        }
        let Some(reading) = background.catch_up(bench, Urgency::CommandWaiting) else { return };
        if (!evicts || self.is_making_progress(bench)) && may_raise_limit(background, bench.server)
        {
            let shortage = shortage(reading, request, background, bench.server);
            if let Some(limit) = self.lender.raised_limit(&shortage) {
                set_raised_limit(bench.ctx, bench.server, Some(limit));
                self.raises += 1;
            }
        }
    }

    fn is_making_progress(&mut self, bench: &Workbench<'_>) -> bool {
        let (now_us, evictions) = (bench.server.elapsed_us(), bench.totals.evicted_keys);
        if std::mem::replace(&mut self.evictions_seen, evictions) != evictions {
            self.progress_at_us = Some(now_us);
        }
        self.progress_at_us.is_some_and(|at_us| now_us < at_us + PROGRESS_US)
    }

    /// After each slice: brings the true limit back as soon as a raised one is of no more use.
    pub fn end_turn(&mut self, background: &mut Background, bench: &mut Workbench<'_>) {
        self.spent_us = 0;
        if !self.lender.is_lending() && bench.server.raised_limit.is_none() {
            return;
        }
        let reading = background.catch_up(bench, Urgency::Routine);
        let shortage = reading.map(|reading| shortage(reading, 0, background, bench.server));
        let warranted = shortage.is_some_and(|shortage| self.lender.is_warranted(&shortage));
        if !warranted || !may_raise_limit(background, bench.server) {
            set_raised_limit(bench.ctx, bench.server, None);
        }
    }
}

fn shortage(reading: Reading, request: u64, background: &Background, server: &Server) -> Shortage {
    let in_force = server.raised_limit.unwrap_or(server.maxmemory);
    Shortage {
        counted: (f64::from(used_memory_ratio() / FULL_RATIO) * in_force as f64) as u64,
        maxmemory: server.maxmemory,
        data: reading.data,
        level: background.gauge.level(),
        clients: background.gauge.clients(),
        request,
    }
}

/// Under any other policy the server evicts what is left, and refuses nothing meanwhile.
fn may_raise_limit(background: &Background, server: &Server) -> bool {
    server.maxmemory_policy == "noeviction"
        && !background.budgets.is_rate_limited()
        && background.budgets.overall().is_some_and(|overall| overall.stuck.is_none())
}

/// `None` brings the true limit back.
pub fn set_raised_limit(ctx: Ctx<'_>, server: &mut Server, limit: Option<u64>) {
    if server.raised_limit != limit {
        let value = Str::new(limit.unwrap_or(server.maxmemory).to_string().as_bytes());
        let pending = INBOX.with(|inbox| inbox.server_changed);
        let reply = ctx.call(c"CONFIG", c"SET", &[Str::new(b"maxmemory").borrow(), value.borrow()]);
        // The module need not take up its own change.
        INBOX.with(|inbox| inbox.server_changed = pending == Some(true));
        if reply.is_some_and(|reply| reply.text() == b"OK") {
            server.raised_limit = limit;
        }
    }
    LIMIT_IS_RAISED.store(server.raised_limit.is_some(), Relaxed);
}

/// The filter cannot tell when it runs within another module's command, which may hold a key open.
fn only_harmless_modules(ctx: Ctx<'_>) -> bool {
    ctx.call(c"MODULE", c"LIST", &[]).is_some_and(|modules| {
        let harmless = |name: &[u8]| HARMLESS_MODULES.contains(&name);
        let mut listed = modules.elements().peekable();
        listed.peek().is_some()
            && listed.all(|module| module.field("name").is_some_and(|name| harmless(name.text())))
    })
}

//! What must hold, judged by the simulated server's true figures.

use crate::evict::{BudgetStatus, Budgets, Stuck};

use super::server::{Entry, Eviction, Server, TENANTS};

/// Two batches of the scan, and the deletions between two looks at the clock.
const OVERRUN_US: u64 = 200;
/// A budget evicts at 99% of its limit. A count under way can be off by a little more.
const FULL_PERCENT: u64 = 95;
/// Within this time an audit corrects the gauge: at any time if clients are cheap to list, and
/// otherwise once their buffers have stopped moving.
const LISTED_CORRECTION_US: u64 = 200_000;
const UNLISTED_CORRECTION_US: u64 = 1_300_000;
/// Within this many passes a count corrects a change of unknown size.
const CHANGE_LIFE_PASSES: u64 = 3;
/// A count can be off by this share of the bytes that came and went while it ran.
const TURNOVER_PERCENT: u64 = 15;
/// One large key, met twice.
const COUNT_ERROR_BYTES: u64 = 60_000;

#[derive(Debug, Clone, Copy, Default)]
pub struct Limits {
    /// 0 is none.
    pub overall: u64,
    pub tenants: [u64; TENANTS],
    pub reserves: [u64; TENANTS],
    /// One budget with EACH holds all the tenants.
    pub each: bool,
}

#[derive(Default)]
pub struct Rules {
    /// By how much, and when, the gauge was misled: by a write's estimate, or by data that went
    /// while buffers or the freeing of it kept memory up.
    misleads: Vec<(u64, u64)>,
    /// The clients' bytes, and since when.
    buffers: (u64, u64),
    /// By how much, and in which pass, each tenant's figure may have been made too high.
    unmeasured: [Vec<(u64, u64)>; TENANTS],
    /// The most that each tenant held in each of the last passes, the latest first.
    peaks: [[u64; TENANTS]; CHANGE_LIFE_PASSES as usize],
    passes: u64,
    pub evictions: u64,
}

impl Rules {
    pub fn note_overestimate(&mut self, server: &Server, bytes: u64) {
        self.misleads.push((bytes, server.now_us));
    }

    pub fn note_unmeasured(&mut self, server: &Server, tenant: usize, bytes: u64) {
        self.unmeasured[tenant].push((bytes, server.passes));
        self.misleads.push((bytes + bytes / 12, server.now_us));
    }

    pub fn note_turnover(&mut self, server: &Server, entry: &Entry) {
        let peak = &mut self.peaks[0][entry.tenant];
        *peak = server.tenant_bytes[entry.tenant].max(*peak);
        self.unmeasured[entry.tenant].push((entry.bytes * TURNOVER_PERCENT / 100, server.passes));
    }

    /// `request` is the memory of the command that the slice made room for.
    pub fn check_slice(
        &mut self,
        server: &mut Server,
        limits: &Limits,
        deadline_us: u64,
        request: u64,
    ) {
        assert!(
            server.now_us <= deadline_us + server.listing_us.unwrap_or(0) + OVERRUN_US,
            "the slice ran over"
        );
        if self.buffers.0 != server.client_bytes {
            self.buffers = (server.client_bytes, server.now_us);
        }
        self.misleads.retain(|&(_, at_us)| match server.listing_us {
            Some(..100) => server.now_us < at_us + LISTED_CORRECTION_US,
            _ => server.now_us < at_us.max(self.buffers.1) + UNLISTED_CORRECTION_US,
        });
        for entry in std::mem::take(&mut server.repeated) {
            self.unmeasured[entry.tenant].push((entry.bytes, server.passes));
        }
        let sum = |amounts: &[(u64, u64)]| amounts.iter().map(|(bytes, _)| bytes).sum::<u64>();
        let is_full = |bytes: u64, limit: u64| limit > 0 && bytes * 100 >= limit * FULL_PERCENT;
        for Eviction { entry, tenant_bytes, data } in std::mem::take(&mut server.evictions) {
            self.evictions += 1;
            assert!(!entry.protected, "a protected key went");
            let at_most = tenant_bytes + sum(&self.unmeasured[entry.tenant]);
            self.note_turnover(server, &entry);
            // Unknown changes excuse an estimate only of a scope that a count can have found full.
            let peak =
                self.peaks.iter().fold(tenant_bytes, |peak, pass| peak.max(pass[entry.tenant]));
            if is_full(at_most.min(peak + COUNT_ERROR_BYTES), limits.tenants[entry.tenant]) {
                continue;
            }
            assert!(
                is_full(data + request + sum(&self.misleads), limits.overall),
                "no budget was full: {entry:?} of {tenant_bytes} bytes, {data} in all; {limits:?}"
            );
            assert!(
                is_full(at_most, limits.reserves[entry.tenant].max(1)),
                "it went below a reserve: {entry:?} of {tenant_bytes} bytes; {limits:?}"
            );
        }
        for _ in std::mem::replace(&mut self.passes, server.passes)..server.passes {
            self.peaks.rotate_right(1);
            self.peaks[0] = server.tenant_bytes;
        }
        for changes in &mut self.unmeasured {
            changes.retain(|&(_, pass)| server.passes < pass + CHANGE_LIFE_PASSES);
        }
    }
}

/// After a quiet spell, each figure is true, and each budget holds or rightly says why not.
pub fn check_settled(server: &Server, limits: &Limits, budgets: &Budgets) {
    assert!(budgets.is_settled());
    let check = |status: BudgetStatus<'_>, truth: u64, tenant: Option<usize>| {
        let (limit, name) = (status.spec.limit, status.spec.name.escape_ascii());
        assert!(
            status.bytes.abs_diff(truth) <= limit / 50 + 33_000,
            "{name} reads {} for {truth}",
            status.bytes
        );
        let mut candidates = server
            .keys
            .values()
            .filter(|key| !key.protected && tenant.is_none_or(|own| own == key.tenant));
        match status.stuck {
            None => assert!(status.bytes <= limit, "{name} holds {truth} of {limit}"),
            Some(Stuck::Reserved) => assert!(candidates.all(|key| {
                server.tenant_bytes[key.tenant] - key.bytes < limits.reserves[key.tenant] + 20_000
            })),
            Some(why) => {
                assert!(candidates.next().is_none(), "{name} is stuck for nothing: {why:?}")
            }
        }
    };
    let statuses: Vec<_> =
        if limits.each { budgets.near_limit(b"each").collect() } else { budgets.named().collect() };
    for (tenant, &truth) in server.tenant_bytes.iter().enumerate() {
        let limit = limits.tenants[tenant];
        match statuses.iter().find(|status| status.spec.name == [b'a' + tenant as u8]) {
            Some(&status) => check(status, truth, Some(tenant)),
            None => {
                assert!(limit == 0 || truth < limit * 6 / 10, "{truth} of {limit} goes unwatched")
            }
        }
    }
    if let Some(status) = budgets.overall() {
        check(status, server.data(), None);
    }
}

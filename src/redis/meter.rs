//! The memory that `approx.maxmemory` holds down: `used_memory`, less what evicting keys would
//! not cure. Finding that overhead is slow, so it is audited only when it could change a decision.

use super::api::{CallReply, Ctx, ServerInfo, allocated_bytes, server_version};

/// Eviction starts this far ahead of the limit.
const LEVEL_SHARE: f64 = 0.99;
/// At the level, this share of it may be evicted on the strength of the last audit.
const UNAUDITED_SHARE: u64 = 400;
const MIN_UNAUDITED_BYTES: u64 = 32 << 10;
const AUDIT_LIFE_US: u64 = 100_000;
/// While memory is being freed in the background.
const BUSY_AUDIT_LIFE_US: u64 = 1000;
/// Meanwhile the data may pass the level by one part in this many, or half way to maxmemory.
const FREEING_ALLOWANCE_SHARE: u64 = 4;
/// Freeing is usually done this soon, so it is waited for awake.
const FREEING_WAKEFUL_US: u64 = 20_000;
/// Below this, a rehash is smaller than the statistics that the server would keep on our asking.
const SMALL_LIMIT: u64 = 4 << 20;
/// CLIENT LIST takes about two microseconds a client. With more than this, INFO's total is used.
const MAX_LISTED_CLIENTS: u64 = 512;
/// That total is a second old at worst, so a leap of one part in this many waits that long.
const LEAP_SHARE: u64 = 50;
const LEAP_WAIT_US: u64 = 1_200_000;

#[derive(Default)]
pub struct Gauge {
    limit: u64,
    level: u64,
    maxmemory: u64,
    audit: Option<Audit>,
    /// As the last slice left it.
    last_used: u64,
    grown: u64,
    shrunk: u64,
    /// While memory that is about to vanish inflates the reading, only growth past this is evicted.
    floor: u64,
    held_since_us: u64,
    leap: Option<(u64, u64)>,
}

#[derive(Clone, Copy)]
struct Audit {
    at_us: u64,
    overhead: u64,
    data: u64,
    freeing: bool,
    lists_clients: bool,
}

#[derive(Clone, Copy)]
pub struct Reading {
    pub used: u64,
    pub data: u64,
    pub level: u64,
    /// What is added to the level for this slice alone. A key frees up to a quarter more than
    /// MEMORY USAGE says, so a large excess is taken in steps, with a new reading after each.
    pub deferred: u64,
    /// Since the last slice.
    pub growth: u64,
}

impl Gauge {
    pub fn set_limit(&mut self, limit: u64, maxmemory: u64) {
        if (limit, maxmemory) != (self.limit, self.maxmemory) {
            let level = (limit as f64 * LEVEL_SHARE) as u64;
            *self =
                Self { limit, level, maxmemory, last_used: allocated_bytes(), ..Self::default() };
        }
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn overhead(&self) -> u64 {
        self.audit.map_or(0, |audit| audit.overhead)
    }

    pub fn expects_change(&self, now_us: u64) -> bool {
        self.floor > 0 && now_us < self.held_since_us + FREEING_WAKEFUL_US
    }

    /// Whether falling further behind would end in OOM replies.
    pub fn is_pressing(&self, reading: &Reading) -> bool {
        self.limit > 0 && self.maxmemory > 0 && reading.data > self.limit
    }

    /// Our own deletions have left this much to be freed in the background.
    pub fn note_pending(&mut self, bytes: u64) {
        if bytes > 0 {
            self.floor += if self.floor > 0 { bytes } else { 0 };
            self.distrust();
        }
    }

    pub fn distrust(&mut self) {
        self.audit = None;
    }

    pub fn read(&mut self, ctx: Ctx<'_>, now_us: u64) -> Reading {
        let mut used = allocated_bytes();
        let growth = used.saturating_sub(self.last_used);
        self.grown += growth;
        if self.limit == 0 || used <= self.level {
            (self.floor, self.leap) = (0, None);
            self.audit = self.audit.filter(|audit| now_us < audit.at_us + AUDIT_LIFE_US);
            return Reading {
                used,
                data: used.saturating_sub(self.overhead()),
                level: self.level,
                deferred: 0,
                growth,
            };
        }
        let audit = match self.audit {
            Some(audit) if self.still_holds(&audit, used, now_us) => audit,
            _ => {
                let audit = self.take_audit(ctx, now_us);
                used = audit.data + audit.overhead;
                audit
            }
        };
        let data = used.saturating_sub(audit.overhead);
        if !audit.lists_clients && growth > self.level / LEAP_SHARE {
            self.leap.get_or_insert((now_us + LEAP_WAIT_US, data));
        }
        self.leap = self.leap.filter(|&(until_us, _)| now_us < until_us);
        let level = self.level.max(self.floor).max(self.leap.map_or(0, |(_, data)| data));
        self.last_used = used;
        Reading {
            used,
            data,
            level,
            deferred: data.saturating_sub(level + self.slack()) / 4,
            growth,
        }
    }

    /// Call it at the end of every slice that `read` began.
    pub fn end_slice(&mut self) {
        let used = allocated_bytes();
        self.shrunk += self.last_used.saturating_sub(used);
        self.last_used = used;
    }

    fn slack(&self) -> u64 {
        (self.level / UNAUDITED_SHARE).max(MIN_UNAUDITED_BYTES)
    }

    fn still_holds(&self, audit: &Audit, used: u64, now_us: u64) -> bool {
        if now_us >= audit.at_us + if audit.freeing { BUSY_AUDIT_LIFE_US } else { AUDIT_LIFE_US } {
            return false;
        }
        let slack = self.slack();
        // Our own deletions fill replication buffers, so a long eviction is audited at each half.
        let on_course = audit.data + slack >= self.level
            && self.grown <= slack
            && self.shrunk <= audit.data.saturating_sub(self.level) / 2 + slack;
        on_course || used.saturating_sub(audit.overhead) <= self.level
    }

    fn take_audit(&mut self, ctx: Ctx<'_>, now_us: u64) -> Audit {
        let clients = ServerInfo::section(c"clients").number(c"connected_clients").unwrap_or(0);
        let listed = (clients <= MAX_LISTED_CLIENTS).then(|| client_buffers(ctx)).flatten();
        let info = ServerInfo::section(c"memory");
        let field = |name| info.number(name).unwrap_or(0);
        let buffers = listed.unwrap_or(field(c"mem_clients_normal"))
            + field(c"mem_not_counted_for_evict")
            + field(c"mem_cluster_links");
        // The server counts its backlog against maxmemory, so that must not use up the headroom.
        let beyond_backlog =
            field(c"mem_not_counted_for_evict").saturating_sub(field(c"mem_aof_buffer"));
        let backlog = field(c"mem_total_replication_buffers").saturating_sub(beyond_backlog);
        let headroom = if self.maxmemory > 0 {
            self.maxmemory.saturating_sub(self.limit) / 2
        } else {
            u64::MAX
        };
        let freeing = field(c"lazyfree_pending_objects") > 0;
        let reported = info.number(c"mem_overhead_db_hashtable_rehashing");
        drop(info);
        let rehashing = reported
            .unwrap_or_else(|| if self.limit < SMALL_LIMIT { 0 } else { rehashing_tables(ctx) });
        let used = allocated_bytes();
        let overhead = (buffers + backlog.min(headroom) + rehashing).min(used);
        let data = used - overhead;
        self.floor = match (freeing, self.floor) {
            (false, _) => 0,
            (true, 0) => {
                self.held_since_us = now_us;
                let allowed = self.level + headroom.min(self.level / FREEING_ALLOWANCE_SHARE);
                allowed.max(data + self.slack())
            }
            (true, floor) => floor,
        };
        (self.grown, self.shrunk) = (0, 0);
        *self.audit.insert(Audit {
            at_us: now_us,
            overhead,
            data,
            freeing,
            lists_clients: listed.is_some(),
        })
    }
}

/// The memory of all clients but replicas, whose buffers are shared and counted elsewhere.
fn client_buffers(ctx: Ctx<'_>) -> Option<u64> {
    let reply = ctx.call(c"CLIENT", c"LIST", &[])?;
    let memory = |line: &[u8]| {
        let field =
            |name: &[u8]| line.split(|&byte| byte == b' ').find_map(|word| word.strip_prefix(name));
        let bytes: u64 = std::str::from_utf8(field(b"tot-mem=")?).ok()?.parse().ok()?;
        (!field(b"flags=")?.contains(&b'S')).then_some(bytes)
    };
    Some(reply.text().split(|&byte| byte == b'\n').filter_map(memory).sum())
}

/// Before 7.4, INFO does not show the second table of a rehash. MEMORY STATS counts the slots of
/// both, and each is a power of two.
fn rehashing_tables(ctx: Ctx<'_>) -> u64 {
    const ENTRY: u64 = 24;
    const OBJECT: u64 = 16;
    let stats =
        (server_version() < 0x07_04_00).then(|| ctx.call(c"MEMORY", c"STATS", &[])).flatten();
    let Some(stats) = stats else { return 0 };
    let keyspace = ServerInfo::section(c"keyspace");
    let transient = |bytes: u64, entries: u64, entry_bytes: u64| {
        let slots = bytes.saturating_sub(entries * entry_bytes) / 8;
        let smaller = slots & slots.wrapping_neg();
        match slots.count_ones() {
            2 if entries < (slots - smaller) / 10 => 8 * (slots - smaller),
            2 => 8 * smaller,
            _ => 0,
        }
    };
    let of_database = |(name, tables): (CallReply<'_>, CallReply<'_>)| {
        let db =
            std::ffi::CString::new([b"db", name.text().strip_prefix(b"db.")?].concat()).ok()?;
        let mut counts = keyspace.text(&db)?.split([',', '=']).filter_map(|word| word.parse().ok());
        let bytes = |field| tables.field(field)?.integer();
        let main = transient(bytes("overhead.hashtable.main")?, counts.next()?, ENTRY + OBJECT);
        Some(main + transient(bytes("overhead.hashtable.expires")?, counts.next()?, ENTRY))
    };
    stats.pairs().filter_map(of_database).sum()
}

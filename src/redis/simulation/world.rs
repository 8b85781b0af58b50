//! The budgets and the gauge on the simulated server, wired as the module wires them, and the
//! things that happen to them.

use approx_evict::evict::{BudgetSpec, Budgets, Host, Pressure, Slice, Stats, Tuning, Wake};
use approx_evict::memory::{Gauge, Meter, Shortage, Urgency};
use approx_evict::policy::{Action, History, Policy};
use approx_evict::scope::{Glob, Key, Scope};
use approx_evict::sketch::Morris;
use rand::prelude::*;

use crate::rules::Rules;
use crate::server::{Entry, Server, TENANTS};

pub const SLICE_US: u64 = 500;
pub const OVERTIME_US: u64 = 1500;

#[derive(Debug, Clone, Copy, Default)]
pub struct Limits {
    /// 0 is none.
    pub overall: u64,
    pub tenants: [u64; TENANTS],
    pub reserves: [u64; TENANTS],
}

pub struct World {
    pub server: Server,
    pub budgets: Budgets,
    pub gauge: Gauge,
    pub limits: Limits,
    pub rules: Rules,
    history: History,
    totals: Stats,
    policy: Policy,
    rng: SmallRng,
    skewed: bool,
    written: u64,
    loses_events: bool,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut server = Server::default();
        server.scans_by_slot = rng.random_range(0..4) == 0;
        server.threaded = rng.random_range(0..4) == 0;
        server.listing_us = [Some(10), Some(10), Some(2000), None][rng.random_range(0..4)];
        server.freeing_us = [0, 300, 50_000][rng.random_range(0..3)];
        let mut world = Self {
            server,
            budgets: Budgets::new(seed),
            gauge: Gauge::default(),
            limits: Limits::default(),
            rules: Rules::default(),
            history: History::new(seed, Morris::default()),
            totals: Stats::default(),
            policy: [Policy::Adaptive, Policy::Adaptive, Policy::Lru, Policy::Random]
                [rng.random_range(0..4)],
            skewed: rng.random::<bool>(),
            rng,
            written: 0,
            loses_events: false,
        };
        world.reconfigure();
        world
    }

    fn reconfigure(&mut self) {
        let rng = &mut self.rng;
        let overall = rng.random_range(0..3).min(1) * rng.random_range(700_000..2_000_000);
        let tenants =
            [(); TENANTS].map(|()| rng.random_range(0..2) * rng.random_range(200_000..900_000));
        self.limits = Limits {
            overall,
            tenants,
            reserves: tenants.map(|limit| limit * rng.random_range(0..2) / 3),
        };
        let spec = |name: &[u8], limit, pattern| BudgetSpec {
            name: name.into(),
            limit,
            scope: Scope { pattern, ..Scope::default() },
            policy: self.policy,
            min_idle_ms: 0,
        };
        let budgeted = || (b'a'..).zip(tenants).filter(|(_, limit)| *limit > 0);
        let named: Vec<_> = budgeted()
            .map(|(name, limit)| spec(&[name], limit, Glob::new(&[name, b'*']).ok()))
            .collect();
        let whole = (overall > 0).then(|| spec(b"all", overall, None));
        self.budgets.configure(&named, whole.as_ref(), Tuning::DEFAULT, 0).unwrap();
        for (name, _) in budgeted() {
            self.budgets
                .set_reserve(&[name], self.limits.reserves[usize::from(name - b'a')])
                .unwrap();
        }
        self.gauge.set_limit(overall);
    }

    fn size(&mut self) -> u64 {
        if self.skewed && self.rng.random_range(0..20) == 0 {
            self.rng.random_range(20_000..60_000)
        } else {
            self.rng.random_range(1000..6000)
        }
    }

    fn some_key(&mut self) -> Option<(u64, Entry)> {
        let from = self.rng.random::<u64>();
        self.server
            .keys
            .range(from..)
            .chain(&self.server.keys)
            .next()
            .map(|(&at, &entry)| (at, entry))
    }

    fn write(&mut self, place: u64, entry: Entry) {
        let (old, name) = (self.server.keys.get(&place).copied(), entry.name(place));
        self.server.insert(place, entry);
        self.rules.note_turnover(&self.server, &entry);
        self.history.record_actions(
            &[(self.history.hasher().hash(&name), Action::Store)],
            self.server.now_ms(),
        );
        match old {
            // The estimate of a write errs either way.
            None => {
                let estimate = entry.memory() * self.rng.random_range(85..125) / 100;
                self.written += estimate;
                self.rules.note_overestimate(&self.server, estimate.saturating_sub(entry.memory()));
            }
            Some(old) => self.rules.note_unmeasured(
                &self.server,
                entry.tenant,
                old.bytes.saturating_sub(entry.bytes),
            ),
        }
        if !self.loses_events {
            self.budgets.note_written_within(
                Key::new(&name),
                old.is_none(),
                entry.bytes,
                &mut self.server,
                Some(&self.history),
            );
        }
    }

    fn create(&mut self, tenant: usize, bytes: u64) {
        let expires_at_ms = (self.rng.random_range(0..8) == 0)
            .then(|| self.server.now_ms() + self.rng.random::<f64>() * 3000.0);
        let protected = self.rng.random_range(0..60) == 0 && expires_at_ms.is_none();
        let slot =
            if self.server.scans_by_slot { tenant as u64 } else { self.rng.random_range(0..4) };
        let place = slot << 62 | self.rng.random_range(1..1 << 61);
        self.write(place, Entry { tenant, protected, bytes, expires_at_ms });
    }

    fn delete(&mut self, place: u64) {
        let Some(entry) = self.server.remove(place) else { return };
        self.rules.note_unmeasured(&self.server, entry.tenant, entry.bytes);
        if !self.loses_events {
            self.budgets.note_removed_with(Key::new(&entry.name(place)), Some(&self.history));
        }
    }

    /// One thing happens, and the module has its turn.
    pub fn step(&mut self) {
        let (tenant, count) = (self.rng.random_range(0..TENANTS), self.rng.random_range(1..40));
        self.loses_events = self.rng.random_range(0..25) == 0;
        match self.rng.random_range(0..40) {
            0 => self.reconfigure(),
            1 if self.rng.random_range(0..4) == 0 => {
                self.server
                    .keys
                    .keys()
                    .copied()
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|at| _ = self.server.remove(at));
                self.budgets.invalidate(None);
                self.gauge.forget();
            }
            2 => {
                self.server.refuses_sizes = !self.server.refuses_sizes;
                self.budgets.doubt_all(false);
            }
            3 => self.server.rehashing_bytes = self.rng.random_range(0..2) * 200_000,
            4 | 5 => {
                self.server.replication_bytes =
                    self.rng.random_range(0..2) * self.rng.random_range(0..3_000_000)
            }
            6..10 => self.server.client_bytes += self.rng.random_range(0..1_000_000),
            10 => self.server.client_bytes = 0,
            11 => self.server.borrowed_bytes = self.rng.random_range(0..2) * 5_000_000,
            12 => {
                // It grows without an event.
                if let Some((place, entry)) = self.some_key() {
                    self.server.insert(place, Entry { bytes: entry.bytes + 50_000, ..entry });
                }
            }
            13 => self.large_request(tenant),
            22 => self.replace_large_key(tenant),
            14..18 => (0..count).for_each(|_| {
                self.some_key().into_iter().for_each(|(place, _)| self.delete(place))
            }),
            18..22 => {
                for (place, entry) in (0..count).filter_map(|_| self.some_key()).collect::<Vec<_>>()
                {
                    let bytes = self.size();
                    self.write(place, Entry { bytes, ..entry });
                }
            }
            _ => {
                for _ in 0..count {
                    let bytes = self.size();
                    self.create(tenant, bytes);
                }
            }
        }
        if std::mem::take(&mut self.loses_events) {
            self.budgets.doubt_all(true);
        }
        let pause_us = [20, 300, 5000, 100_000][self.rng.random_range(0..4)];
        self.turn(pause_us);
    }

    /// A large key comes and goes several times. Each deletion is of unknown size, so a figure that
    /// nobody counted would climb without end.
    fn replace_large_key(&mut self, tenant: usize) {
        let (place, bytes) =
            (self.rng.random_range(1..1 << 61), self.limits.tenants[tenant] / 5 + 1);
        for _ in 0..6 {
            self.write(place, Entry { tenant, protected: false, bytes, expires_at_ms: None });
            self.delete(place);
        }
    }

    /// A value of up to a third of the limit arrives, and room is made ahead of it.
    fn large_request(&mut self, tenant: usize) {
        let (request, maxmemory) =
            (self.rng.random_range(0..=self.limits.overall / 3), self.limits.overall * 10 / 9);
        // The server sets a buffer of the same size aside.
        self.server.client_bytes += 2 * request;
        let reading = self.gauge.read(
            &mut self.server,
            std::mem::take(&mut self.written),
            Urgency::CommandWaiting,
        );
        let (counted, level) =
            (self.server.used() - self.server.replication_bytes, self.gauge.level());
        let shortage = Shortage {
            counted,
            maxmemory,
            data: reading.data,
            level,
            clients: self.gauge.clients(),
            request,
            growth: 0,
        };
        if shortage.is_over() && maxmemory > 0 {
            self.work(
                Pressure { used: reading.used, data: level + shortage.bytes_to_evict(), level },
                2 * request,
            );
        }
        self.server.client_bytes -= 2 * request;
        self.create(tenant, request.max(1));
    }

    /// A slice, and then a pause unless there is more to do at once.
    pub fn turn(&mut self, pause_us: u64) {
        let reading =
            self.gauge.read(&mut self.server, std::mem::take(&mut self.written), Urgency::Routine);
        let wake = self.work(
            Pressure { used: reading.used, data: reading.data, level: self.gauge.level() },
            0,
        );
        self.history.set_resident_keys(self.server.population());
        let awake = wake == Wake::Soon || self.gauge.expects_change(self.server.now_us);
        self.server.pass_time(if awake { pause_us.min(200) } else { pause_us });
    }

    fn work(&mut self, pressure: Pressure, request: u64) -> Wake {
        let (started_us, freed) = (self.server.now_us, self.server.freed_bytes().unwrap());
        let slice = Slice::new(started_us + SLICE_US, started_us + OVERTIME_US);
        let wake = self.budgets.work(
            &mut self.server,
            Some(&mut self.history),
            &mut self.totals,
            pressure,
            slice,
        );
        self.gauge.note_freed(self.server.freed_bytes().unwrap() - freed);
        self.rules.check_slice(&mut self.server, &self.limits, started_us, request);
        wake
    }

    /// Nothing happens for some seconds, and the server answers every question again.
    pub fn settle(&mut self) {
        if std::mem::take(&mut self.server.refuses_sizes) {
            self.budgets.doubt_all(false);
        }
        (self.server.borrowed_bytes, self.server.rehashing_bytes) = (0, 0);
        let until_us = self.server.now_us + 6_000_000;
        while self.server.now_us < until_us {
            self.turn(100_000);
        }
    }
}

//! Commands that take more than one slice. Each blocks its caller and takes its turn here.

pub mod families;
pub mod replies;

use std::collections::VecDeque;

use crate::evict::{AgeJob, EvictJob, SizeJob, Stats, Stop};
use crate::policy::History;
use crate::redis::api::{Blocked, Ctx, Reply};
use crate::redis::keyspace::{Dataset, Keyspace, ScanState};
use crate::redis::server::acl::Acl;
use crate::redis::server::{Deleter, Obstacle};
use crate::scope::OwnedKey;
use crate::sketch::Outliers;
use crate::syntax::CutoffRequest;
use families::FamiliesJob;
use replies::{cutoff_reply, evict_reply, size_reply, with_unmeasured};

pub const MAX_JOBS: usize = 64;
const REMEMBERED_GIANTS: usize = 256;
/// For a command that may not block, in MULTI or a script.
const UNBLOCKED_WORK_US: u64 = 10_000;

/// What a job works with.
pub struct Workbench<'a> {
    pub ctx: Ctx<'a>,
    pub dataset: &'a mut Dataset,
    pub history: Option<&'a mut History>,
    pub totals: &'a mut Stats,
}

pub enum Task {
    Evict(Box<EvictJob>),
    Cutoff(Box<(AgeJob, CutoffRequest)>),
    Size(Box<SizeJob>, bool),
    Families(Box<FamiliesJob>),
}

pub struct Job {
    pub task: Task,
    scan: ScanState,
    acl: Option<Acl>,
    stage: Stage,
}

/// A report that met collections too long to measure at once waits for their walks, and then
/// reads its scope again.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Reading,
    AwaitingWalks,
    Final,
}

pub struct Jobs {
    waiting: VecDeque<(Job, Blocked)>,
    pub giants: Outliers<OwnedKey>,
    pub finished: u64,
    pub cancelled: u64,
}

impl Default for Jobs {
    fn default() -> Self {
        Self {
            waiting: VecDeque::new(),
            giants: Outliers::new(REMEMBERED_GIANTS),
            finished: 0,
            cancelled: 0,
        }
    }
}

impl Job {
    pub fn new(task: Task, scan: ScanState, acl: Option<Acl>) -> Self {
        Self { task, scan, acl, stage: Stage::Final }
    }

    fn restart(&mut self) {
        self.scan.restart();
        match &mut self.task {
            Task::Evict(job) => job.restart(),
            Task::Cutoff(job) => job.0.restart(),
            Task::Size(job, _) => job.restart(),
            Task::Families(job) => {
                job.search.iter_mut().chain([&mut job.scan]).for_each(SizeJob::restart)
            }
        }
    }

    pub fn deletes(&self) -> bool {
        matches!(&self.task, Task::Evict(job) if !job.request().dry_run)
    }

    /// Not counting the keys that the caller may not know of.
    pub fn scanned(&self) -> u64 {
        let visited = match &self.task {
            Task::Evict(job) => job.scanned(),
            Task::Cutoff(job) => job.0.scanned(),
            Task::Size(job, _) => job.scanned(),
            Task::Families(job) => job.search.as_ref().unwrap_or(&job.scan).scanned(),
        };
        visited.saturating_sub(self.scan.gaps.hidden)
    }

    fn reply(&self, stop: Stop) -> Reply {
        // A pass that was cut short is one stretch of the table.
        let is_fair = self.scan.gaps.unfair == 0 && self.scan.is_between_passes();
        let stop = if is_fair || matches!(self.task, Task::Evict(_)) { stop } else { Stop::Time };
        let reply = match &self.task {
            Task::Evict(job) => evict_reply(job, self.scanned(), stop),
            Task::Cutoff(job) => cutoff_reply(&job.1, &job.0.profile(), self.scanned(), stop),
            Task::Size(job, grouped) => size_reply(job, *grouped, self.scanned(), stop, is_fair),
            Task::Families(job) => job.reply(),
        };
        with_unmeasured(reply, self.scan.gaps.unmeasured())
    }
}

impl Jobs {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Job> {
        self.waiting.iter().map(|(job, _)| job)
    }

    /// Blocks the caller and returns `None`, or does bounded work where that is not allowed.
    pub fn submit(
        &mut self,
        mut job: Job,
        bench: &mut Workbench<'_>,
    ) -> Result<Option<Reply>, String> {
        if bench.ctx.flags().may_block() {
            if self.waiting.len() == MAX_JOBS {
                return Err(format!("ERR the limit is {MAX_JOBS} APPROX commands running at once"));
            }
            if !job.deletes() {
                job.stage = Stage::Reading;
            }
            self.waiting.push_back((job, bench.ctx.block()));
            return Ok(None);
        }
        job.scan.is_hurried = true;
        let ends_us = bench.dataset.elapsed_us() + UNBLOCKED_WORK_US;
        let mut stop = self.step(&mut job, bench, Turn { ends_us, only: true });
        // Beside keys of one slot, a cluster node cannot open those of any other.
        if stop == Stop::Exhausted && bench.dataset.server.is_cluster && job.scan.gaps.missed > 0 {
            stop = Stop::Time;
        }
        self.finished += 1;
        Ok(Some(job.reply(stop)))
    }

    /// Returns whether there is more to do at once.
    pub fn run(&mut self, bench: &mut Workbench<'_>, ends_us: u64) -> bool {
        let mut more = false;
        for _ in 0..self.waiting.len() {
            let dataset = &*bench.dataset;
            if dataset.elapsed_us() >= ends_us {
                return true;
            }
            let Some((mut job, client)) = self.waiting.pop_front() else { break };
            let permission =
                if job.deletes() { dataset.server.may_delete(Deleter::Job) } else { Ok(()) };
            if permission == Err(Obstacle::Replica) {
                self.cancelled += 1;
                client.finish(Reply::Error("READONLY the server became a replica".into()));
                continue;
            }
            if permission.is_err() {
                self.waiting.push_back((job, client));
                continue;
            }
            if job.stage == Stage::AwaitingWalks {
                if dataset.sizes.giants.is_walking() {
                    self.waiting.push_back((job, client));
                    continue;
                }
                job.restart();
                job.stage = Stage::Final;
            }
            match self.step(&mut job, bench, Turn { ends_us, only: false }) {
                Stop::Time => {
                    more |= !matches!(&job.task, Task::Evict(job) if job.is_throttled());
                    self.waiting.push_back((job, client));
                }
                _ if job.stage == Stage::Reading && job.scan.gaps.unwalked > 0 => {
                    (job.stage, more) = (Stage::AwaitingWalks, true);
                    self.waiting.push_back((job, client));
                }
                stop => {
                    self.finished += 1;
                    client.finish(job.reply(stop));
                }
            }
        }
        more
    }

    fn step(&mut self, job: &mut Job, bench: &mut Workbench<'_>, turn: Turn) -> Stop {
        let (history, totals) = (bench.history.as_deref_mut(), &mut *bench.totals);
        let searches = matches!(&job.task, Task::Families(job) if job.search.is_some());
        if std::mem::replace(&mut job.scan.only_ranks, searches) && !searches {
            job.scan.restart();
        }
        let host = &mut Keyspace::new(
            bench.ctx,
            bench.dataset,
            &mut job.scan,
            job.acl.as_ref().map(Acl::open),
        );
        let done = match &mut job.task {
            Task::Evict(job) if turn.only => {
                return job.only_step(host, history, totals, turn.ends_us);
            }
            Task::Evict(job) => return job.step(host, history, totals, turn.ends_us),
            Task::Cutoff(job) => job.0.step(host, history.as_deref(), turn.ends_us),
            Task::Size(job, _) => job.step(host, &mut self.giants, turn.ends_us),
            Task::Families(job) => job.step(host, &mut self.giants, turn.ends_us),
        };
        if done { Stop::Reached } else { Stop::Time }
    }

    pub fn cancel(&mut self, disconnected: &[usize]) {
        if !disconnected.is_empty() {
            let before = self.waiting.len();
            self.waiting.retain(|(_, client)| !disconnected.contains(&client.id()));
            self.cancelled += (before - self.waiting.len()) as u64;
        }
    }

    /// For when a database, or with `None` every one, has been emptied or replaced.
    pub fn restart(&mut self, db: Option<u32>) {
        for (job, _) in &mut self.waiting {
            if db.zip(job.scan.databases.as_ref()).is_none_or(|(db, own)| own.contains(&db)) {
                job.restart();
            }
        }
    }
}

#[derive(Clone, Copy)]
struct Turn {
    ends_us: u64,
    /// There will be no other.
    only: bool,
}

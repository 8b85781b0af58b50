//! A preview, and a real run, once their plan is made.

use std::sync::Mutex;

use anyhow::{Context, Result, bail, ensure};
use approx_evict::sketch::Weight;
use approx_evict::syntax::{Amount, PurgeGoal};

use super::ages::{self, Doubt, OnSnapshot};
use super::allowance::Allowance;
use super::decision::Decision;
use super::plan::{Plan, Planner, STAMP_LAG, TOLERANCE, planned, total};
use super::primary::{Primary, Reach};
use super::summary;
use super::sweep::{Sweep, Tally, memory_after_freeing};
use super::victims;
use crate::commands::backup::BackupWriter;
use crate::commands::keyspace::Progress;
use crate::commands::memory::refusal::refusal;
use crate::output::Output;
use crate::output::text::bytes;

/// Keys that are used or expire during a sweep leave it short.
const MAX_ROUNDS: usize = 3;

pub struct Run<'r, 'a> {
    pub primaries: &'r mut [Primary<'a>],
    pub decision: &'r Decision,
    pub plan: Plan,
    pub progress: &'r Progress,
    pub tally: Mutex<Tally>,
}

impl Run<'_, '_> {
    fn rows(&self) -> Vec<victims::Row> {
        self.tally.lock().expect("no holder panics").victims.rows()
    }

    fn is_for_memory(&self) -> bool {
        matches!(self.decision.goal, PurgeGoal::Memory(_))
    }

    fn is_short(&self, left: f64) -> bool {
        left.is_finite() && left > self.plan.amount * TOLERANCE
    }

    pub fn preview(self, output: &mut Output) -> Result<()> {
        let sweep = Sweep {
            reach: Reach { decision: self.decision, shown: None },
            unit: self.plan.unit,
            allowance: None,
            backup: None,
            tally: &self.tally,
            progress: self.progress,
        };
        let listed = sweep.run(self.primaries);
        self.progress.clear();
        listed?;
        ensure!(!self.progress.is_stopped(), "interrupted. Nothing was evicted");
        let listed = total(self.primaries, |own| own.freed);
        let has_victims = summary::show_plan(self.primaries, self.decision, listed, output)?;
        if !has_victims {
            summary::show_nothing_to_do(self.primaries, self.decision, output)?;
        }
        let rows = self.rows();
        victims::show("victims", "Would go", &rows, output)?;
        if self.is_for_memory() {
            let scope = self.primaries.iter().flat_map(|own| own.survey.kinds.rows());
            let title = "Also in scope, and can go if memory rises before the real run";
            victims::show("next_victims", title, &victims::other_kinds(scope, &rows), output)?;
        }
        summary::show_what_stays(self.primaries, self.decision, output)?;
        summary::show_skipped(self.primaries, output)?;
        let left = self.plan.amount - planned(self.primaries).by(self.plan.unit);
        if self.is_short(left) {
            summary::warn_of_shortfall(left, self.plan.unit, output)?;
        }
        if !has_victims {
            return Ok(());
        }
        summary::show_parts(self.primaries, false, output)?;
        output.say("Nothing was evicted; --apply does that.")
    }

    /// What is left of the goal.
    fn left(&mut self) -> Result<f64> {
        if !self.is_for_memory() {
            let freed = total(self.primaries, |own| own.freed).by(self.plan.unit);
            return Ok((self.plan.amount - freed).max(0.0).ceil());
        }
        for Primary { node, .. } in self.primaries.iter_mut() {
            let info = node.read_info(&["memory"]).with_context(|| node.address.clone())?;
            memory_after_freeing(node, info)?;
            node.refresh()?;
        }
        Ok(self.primaries.iter().map(Primary::excess).sum())
    }

    /// Returns what is left of the goal.
    fn sweep_until_met(&mut self, backup: Option<&BackupWriter>) -> Result<f64> {
        let mut left = self.plan.amount;
        let mut shown = None;
        for _ in 0..MAX_ROUNDS {
            let reach = Reach { decision: self.decision, shown: shown.as_deref() };
            if shown.is_some() {
                let is_for_memory = self.is_for_memory();
                let mut planner =
                    Planner { primaries: self.primaries, reach, progress: self.progress };
                if is_for_memory {
                    planner.for_memory()?;
                } else {
                    planner.for_amount(self.plan.unit, |_| left)?;
                }
            }
            let sweep = Sweep {
                reach,
                unit: self.plan.unit,
                // Under MEMORY each primary stops by its own memory.
                allowance: Some(Allowance::new(if self.is_for_memory() {
                    f64::INFINITY
                } else {
                    left
                })),
                backup,
                tally: &self.tally,
                progress: self.progress,
            };
            sweep.run(self.primaries)?;
            left = self.left()?;
            let has_victims = planned(self.primaries).keys > 0.0;
            if !self.is_short(left) || !has_victims || self.progress.is_stopped() {
                break;
            }
            // While the server's stamps lag, keys of the cutoff's own age look a second too young.
            std::thread::sleep(STAMP_LAG);
            shown = Some(self.rows()).filter(|rows| !rows.is_empty());
        }
        Ok(left)
    }

    pub fn apply(mut self, backup: Option<&BackupWriter>, output: &mut Output) -> Result<()> {
        let has_victims =
            summary::show_plan(self.primaries, self.decision, planned(self.primaries), output)?;
        summary::show_what_stays(self.primaries, self.decision, output)?;
        let told: Vec<_> = self.primaries.iter().map(|own| own.ages.doubts.len()).collect();
        // A sample can miss a few idle keys, so there is a sweep in any case.
        let outcome = self.sweep_until_met(backup);
        self.progress.clear();
        let rows = self.rows();
        if !has_victims && rows.is_empty() && outcome.is_ok() {
            summary::show_nothing_to_do(self.primaries, self.decision, output)?;
        }
        victims::show("victims", "Went", &rows, output)?;
        summary::show_parts(self.primaries, true, output)?;
        summary::show_skipped(self.primaries, output)?;
        self.warn_of_snapshots(&told, output)?;
        if outcome.is_err() || self.progress.is_stopped() {
            output.set("stop", if outcome.is_ok() { "interrupted" } else { "failed" });
            self.say_how_to_finish(backup.is_some(), output)?;
            outcome?;
            bail!("interrupted");
        }
        let left = outcome?;
        output.set("stop", if self.is_short(left) { "exhausted" } else { "reached" });
        if self.is_short(left) {
            summary::warn_of_shortfall(left, self.plan.unit, output)?;
        }
        if self.is_for_memory() { self.say_whether_writes_work(output) } else { Ok(()) }
    }

    /// `told` is how many of each primary's doubts were weighed before the run.
    fn warn_of_snapshots(&self, told: &[usize], output: &mut Output) -> Result<()> {
        let has_waited = self.decision.on_snapshot == OnSnapshot::Wait;
        for (own, &told) in self.primaries.iter().zip(told) {
            let untold = &own.ages.doubts[if has_waited { 0 } else { told }..];
            for (address, doubt) in untold.iter().filter(|own| own.1 == Doubt::Snapshot) {
                output.warn(&ages::warning(address, doubt))?;
            }
        }
        Ok(())
    }

    fn say_how_to_finish(&self, has_backup: bool, output: &mut Output) -> Result<()> {
        let freed = total(self.primaries, |own| own.freed).by(self.plan.unit);
        let left = (self.plan.amount - freed).max(0.0).ceil();
        if has_backup {
            output.say("A second run needs another file for --backup.")?;
        }
        output.say(&match self.decision.goal {
            PurgeGoal::Oldest(Amount::Bytes(_) | Amount::Fraction(_), unit) => {
                let goal = if unit == Weight::Keys { "KEYS" } else { "BYTES" };
                format!("To finish, run it again with the goal {goal} {left}")
            }
            _ => "To finish, run the same command again.".into(),
        })
    }

    fn say_whether_writes_work(&mut self, output: &mut Output) -> Result<()> {
        let mut refusals = Vec::new();
        for Primary { node, .. } in self.primaries.iter_mut() {
            let limit = match node.maxmemory() {
                0.0 => String::new(),
                maxmemory => format!(" of a maxmemory of {}", bytes(maxmemory)),
            };
            let used = bytes(node.info.number("used_memory"));
            output.say(&format!("{} now uses {used}{limit}.", node.address))?;
            refusals.extend(refusal(node).map(|own| own.text));
        }
        output.set("refuses_writes", !refusals.is_empty());
        ensure!(
            refusals.is_empty(),
            "writes still fail. {}",
            refusals.join(" ").trim_end_matches('.')
        );
        output.say("Writes work.")
    }
}

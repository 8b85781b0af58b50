//! Changing `maxmemory` without a refused write: the level comes down first.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use approx_evict::syntax::{Level, Settings};

use super::Step;
use crate::commands::memory::headroom::Needs;
use crate::commands::memory::holdings::{Evictable, MAX_KEPT_SHARE};
use crate::connection::node::{Node, part};
use crate::output::text::bytes;

const POLL: Duration = Duration::from_millis(20);
/// The longest to wait while no key is evicted.
const PATIENCE: Duration = Duration::from_secs(15);

/// The level keeps its share of `maxmemory`, or falls further if the headroom needs that. One in
/// bytes is never raised.
fn level_under(node: &Node, level: Level, policy: &str, maxmemory: f64) -> Level {
    let most_percent = Needs::of(node, maxmemory, policy).planned_percent();
    match level {
        _ if level.is_zero() || maxmemory == 0.0 => level,
        _ if maxmemory >= node.maxmemory() && node.maxmemory() > 0.0 => level,
        Level::Percent(percent) => Level::Percent(percent.min(most_percent)),
        Level::Bytes(old) => {
            let share = (old as f64 / node.maxmemory()).min(most_percent / 100.0);
            Level::Bytes(old.min((maxmemory * share) as u64))
        }
    }
}

/// Fails if a primary would refuse writes under the new limit.
pub fn check_fit(node: &mut Node, settings: &Settings, policy: &str, maxmemory: u64) -> Result<()> {
    if maxmemory == 0 || maxmemory as f64 >= node.maxmemory() && node.maxmemory() > 0.0 {
        return Ok(());
    }
    let level = level_under(node, settings.maxmemory, policy, maxmemory as f64).of(maxmemory);
    let evictable = match level {
        0 => Evictable::natively(policy),
        _ => Some(Evictable::by_level(settings, policy)),
    };
    let kept = match evictable {
        Some(evictable) => evictable.measure(node)?.kept,
        None => node.info.counted_memory(),
    };
    let room = if level > 0 { level } else { maxmemory } as f64;
    ensure!(
        kept <= room * MAX_KEPT_SHARE,
        "on {}, {} cannot be evicted, so a maxmemory of {} would soon refuse writes. Nothing was set",
        node.address,
        bytes(kept),
        bytes(maxmemory as f64)
    );
    Ok(())
}

pub fn resize(node: &mut Node, maxmemory: u64) -> Result<()> {
    node.refresh()?;
    let old = node.settings()?.maxmemory;
    let new = level_under(node, old, node.policy(), maxmemory as f64);
    let set_level =
        |node: &mut Node, level: Level| Step::set("approx.maxmemory", level.to_string()).take(node);
    let in_bytes = new.of(maxmemory);
    if in_bytes > 0 && (in_bytes as f64) < node.level() {
        set_level(node, Level::Bytes(in_bytes))?;
        await_level(node).inspect_err(|_| drop(set_level(node, old)))?;
    }
    let pairs = [("maxmemory", maxmemory.to_string()), ("approx.maxmemory", new.to_string())];
    Step::Set(pairs.map(|(name, value)| (name.into(), value.into())).into()).take(node).map(drop)
}

pub fn await_level(node: &mut Node) -> Result<()> {
    let (mut evicted_keys, mut since) = (0.0, Instant::now());
    loop {
        node.refresh()?;
        let data = node.info.number("used_memory") - node.info.number("approx_overhead_bytes");
        let overall = node.info.text("approx_overall");
        if !node.is_primary() || node.level() == 0.0 || data <= node.level() {
            return Ok(());
        }
        if node.info.number("approx_evicted_keys") > evicted_keys {
            (evicted_keys, since) = (node.info.number("approx_evicted_keys"), Instant::now());
        }
        if part(overall, "stuck") == "1" || since.elapsed() > PATIENCE {
            let (left, state) = (bytes(data), part(overall, "state"));
            bail!(
                "eviction stopped at {left}, above {}, in the state {state}",
                bytes(node.level())
            );
        }
        std::thread::sleep(POLL);
    }
}

//! What an eviction says of its plan and of its result.

use anyhow::Result;
use approx_evict::sketch::Weight;
use serde_json::json;

use crate::output::Output;
use crate::output::text::{bytes, count, duration, keys};

#[derive(Clone, Copy, Default, Debug, PartialEq)]
pub struct Amounts {
    pub keys: f64,
    /// 0 where the server gives no sizes.
    pub bytes: f64,
}

impl Amounts {
    pub fn by(self, weight: Weight) -> f64 {
        if weight == Weight::Keys { self.keys } else { self.bytes }
    }

    pub fn plus(self, other: Self, times: f64) -> Self {
        Self { keys: self.keys + other.keys * times, bytes: self.bytes + other.bytes * times }
    }

    pub fn sum(all: impl IntoIterator<Item = Self>) -> Self {
        all.into_iter().fold(Self::default(), |sum, own| sum.plus(own, 1.0))
    }

    /// `None` for keys of unknown size.
    fn known_bytes(self) -> Option<u64> {
        (self.bytes > 0.0 || self.keys == 0.0).then_some(self.bytes.round() as u64)
    }

    pub fn describe(self) -> String {
        match self.known_bytes() {
            Some(_) => format!("{} in {}", bytes(self.bytes), keys(self.keys)),
            None => keys(self.keys),
        }
    }
}

/// Returns whether there is anything to do.
pub fn show_plan(
    scope: Amounts,
    victims: Amounts,
    idle_ms: u64,
    output: &mut Output,
) -> Result<bool> {
    output.set("scope_bytes", scope.known_bytes());
    output.set("scope_keys", scope.keys.round() as u64);
    output.set("goal_bytes", victims.known_bytes());
    output.set("goal_keys", victims.keys.round() as u64);
    if victims.keys <= 0.0 {
        let held = scope.describe();
        output.say(&format!(
            "The scope holds {held} that may be evicted, and there is nothing to do."
        ))?;
        return Ok(false);
    }
    output.set("idle_ms", idle_ms);
    let (idle, keys) = (duration(idle_ms as f64), count(victims.keys));
    output.say(&match victims.known_bytes() {
        Some(_) => format!(
            "{} of {} is about {keys} keys, idle for {idle} or longer.",
            bytes(victims.bytes),
            bytes(scope.bytes)
        ),
        None => format!(
            "About {keys} of {} keys have been idle for {idle} or longer.",
            count(scope.keys)
        ),
    })?;
    Ok(true)
}

pub fn show_part(address: &str, part: Amounts, was_freed: bool, output: &mut Output) -> Result<()> {
    output.add(
        "nodes",
        json!({"address": address, "bytes": part.known_bytes(), "keys": part.keys.round() as u64}),
    );
    output.say(&format!(
        "{address}: {} {}",
        if was_freed { "freed" } else { "would free" },
        part.describe()
    ))
}

pub const ONLY_A_PREVIEW: &str = "Nothing was evicted; --apply does that.";

//! What `enable` found, which it keeps in `approx.previous-settings` for `disable` and `report`.

use approx_evict::syntax::{Settings, quoted, split_entries};

pub const NAME: &str = "approx.previous-settings";
/// The settings that `enable` can change, and `disable` does not simply turn off.
const RESTORED: [&str; 2] = ["volatile-only", "policy"];
const SERVER_POLICY: &str = "maxmemory-policy";
const BUDGET: &str = "budget";
const MISS_RATIO: &str = "miss-ratio";

/// Pairs of a name and a value. Names that it does not know are ignored.
pub struct Previous(Vec<[Vec<u8>; 2]>);

impl Previous {
    pub fn text(found: &Settings, policy: &str, miss_ratio: Option<f64>) -> String {
        let settings = RESTORED.map(|name| format!("{name} {}", found.text(name)));
        let policy = [format!("{SERVER_POLICY} {policy}")];
        let budgets = found.named_budgets().iter();
        let budgets = budgets.map(|own| format!("{BUDGET} {}", quoted(&own.name)));
        let misses = miss_ratio.map(|ratio| format!("{MISS_RATIO} {ratio:.6}"));
        Vec::from_iter(policy.into_iter().chain(settings).chain(budgets).chain(misses)).join(" ")
    }

    pub fn of(settings: &Settings) -> Self {
        let words = split_entries(settings.previous_settings.as_bytes(), usize::MAX);
        Self(words.unwrap_or_default().concat().as_chunks().0.to_vec())
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.0.iter().filter(move |pair| pair[0] == name.as_bytes()).map(|pair| &pair[1][..])
    }

    pub fn was_noeviction(&self) -> bool {
        self.values(SERVER_POLICY).any(|policy| policy == b"noeviction")
    }

    pub fn miss_ratio(&self) -> Option<f64> {
        str::from_utf8(self.values(MISS_RATIO).next()?).ok()?.parse().ok()
    }

    /// Puts back what was found. A budget from before stays as it is now, and the others go.
    pub fn restore(&self, settings: &mut Settings) {
        for name in RESTORED {
            // A value that has been edited into nonsense leaves the setting as it is.
            self.values(name).for_each(|value| drop(settings.set(name, value)));
        }
        for budget in settings.named_budgets().to_vec() {
            if !self.values(BUDGET).any(|name| name == budget.name) {
                settings.remove_budget(&budget.name);
            }
        }
    }
}

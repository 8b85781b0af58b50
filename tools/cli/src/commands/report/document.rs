//! A report's content, as text that is still to be laid out.

use approx_evict::syntax::quoted;

use super::Options;
use super::curve::Curve;
use super::families::Family;
use super::findings::Findings;
use super::headlines::{Headline, headlines};
use super::offer::Offer;
use super::verdict::{Advice, Verdict};
use super::{key_tables, tables};
use crate::commands::check::{Problem, applying};
use crate::connection::deployment::Deployment;
use crate::connection::node::Node;
use crate::output::table::Table;

/// The curve is seldom further than this from the real miss ratio.
const CURVE_ERROR: f64 = 0.1;
/// `time` is proposed where families with this share of the misses differ this much in refill time.
const NOTABLE_MISSES: f64 = 0.02;
const NOTABLE_REFILL_RATIO: f64 = 5.0;

pub struct Document {
    pub subject: String,
    /// The server's version, and the date.
    pub provenance: String,
    /// Why writes fail, if they do. It comes before all else.
    pub refusals: Vec<String>,
    pub offer: Option<Offer>,
    pub verdict: Verdict,
    pub reason: String,
    /// To paste, in this order.
    pub commands: Vec<String>,
    pub problems: Vec<Problem>,
    pub headlines: Vec<Headline>,
    pub remarks: Vec<String>,
    /// What switching on would put at risk.
    pub risks: Vec<Table>,
    pub curve: Option<(Table, Curve)>,
    pub tables: Vec<Table>,
    pub config_lines: Vec<String>,
    /// Empty if it is loaded.
    pub module_adds: Vec<String>,
}

fn refills_differ(families: &[Family]) -> bool {
    let traffic = || families.iter().map(|family| family.traffic);
    let misses: f64 = traffic().map(|own| own.misses).sum();
    let notable =
        traffic().filter(|own| own.refill_us > 0.0 && own.misses >= misses * NOTABLE_MISSES);
    let (least, most) = notable.fold((f64::MAX, 0.0f64), |(least, most), family| {
        (least.min(family.refill_us), most.max(family.refill_us))
    });
    most >= least * NOTABLE_REFILL_RATIO
}

fn remarks_on_the_module(
    deployment: &Deployment,
    found: &Findings,
    curve: Option<&Curve>,
) -> Vec<String> {
    let advice = &found.advice;
    let (first, arguments) = (&deployment.nodes[0], &deployment.arguments);
    let warnings = advice.plan.iter().flat_map(|plan| &plan.warnings);
    let mut remarks: Vec<_> = warnings.map(|warning| format!("Warning: {warning}")).collect();
    if curve.is_none() && advice.verdict != Verdict::NeedsMoreTraffic {
        let command = applying(arguments, &["approx.advisor", "yes"]);
        remarks.push(format!(
            "The advisor is off, so there is no curve and no traffic is shown. Run: {command}"
        ));
    }
    let error =
        curve.and_then(|curve| Some(curve.miss_ratio / curve.adaptive_at(curve.limit)? - 1.0));
    if advice.verdict == Verdict::Enabled && error.is_some_and(|error| error.abs() > CURVE_ERROR) {
        remarks.push("The misses counted differ from the curve's. If they date from before a change of settings, run APPROX.CURVE RESET on each primary.".into());
    }
    if advice.plan.is_some()
        && first.info.text("approx_objective") == "misses"
        && refills_differ(&found.families)
    {
        let command = applying(arguments, &["approx.objective", "time"]);
        remarks.push(format!("Some families take far longer to refill. To keep those, for a few more misses: {command}"));
    }
    remarks
}

/// The commands that the verdict leads to.
fn commands(advice: &Advice, arguments: &str, options: &Options) -> Vec<String> {
    let mut commands = Vec::new();
    if advice.plan.as_ref().is_some_and(|plan| !plan.settings.is_empty()) {
        let choices = options.choices.arguments();
        commands.push(format!("approx-evict enable {arguments}{choices} --apply"));
    }
    if let Some(enough) = advice.forecast.as_ref().and_then(|forecast| forecast.enough_maxmemory) {
        let kb = enough as u64 >> 10;
        let amount =
            if kb.is_multiple_of(1024) { format!("{}mb", kb >> 10) } else { format!("{kb}kb") };
        let command = applying(arguments, &["maxmemory", &amount]);
        commands.push(format!("{command}    # to save memory instead of misses"));
    }
    commands
}

/// A sentence on what holds the memory, if that is not keys.
fn other_holder(found: &Findings) -> Option<String> {
    let sentence = found.accounts?.larger_than_keys()?;
    Some(format!("{sentence} Deleting keys would not help."))
}

fn provenance(node: &Node) -> String {
    let server = match (node.info.text("valkey_version"), node.info.text("redis_version")) {
        ("", "") => "A server of unknown version".into(),
        ("", version) => format!("Redis {version}"),
        (version, _) => format!("Valkey {version}"),
    };
    format!("{server}, on {}", jiff::Timestamp::now().strftime("%Y-%m-%d at %H:%M UTC"))
}

impl Document {
    pub fn new(
        deployment: &Deployment,
        primaries: &[Node],
        found: Findings,
        options: &Options,
    ) -> Self {
        let curve = found.module.as_ref().and_then(|own| Curve::merged(&own.curves));
        let mut refusals: Vec<_> = found.refusals.iter().map(|own| own.text.clone()).collect();
        let mut remarks = Vec::new();
        if refusals.is_empty() { &mut remarks } else { &mut refusals }.extend(other_holder(&found));
        remarks.extend(found.missing());
        let traffic = curve.as_ref().map(|_| tables::traffic(&found.families));
        let mut tables = key_tables::all(&found, traffic, options.show_keys);
        if let Some(module) = &found.module {
            remarks.extend(remarks_on_the_module(deployment, &found, curve.as_ref()));
            tables.push(tables::budgets(&module.budgets));
            tables.extend(tables::prefixes(&module.budgets, options.show_keys));
        }
        let settings = found.advice.plan.iter().flat_map(|plan| &plan.settings);
        let config_lines = settings.flat_map(|own| {
            [format!("# {}", own.why), format!("{} {}", own.name, quoted(own.value.as_bytes()))]
        });
        Self {
            subject: format!("{}, {}", primaries[0].address, deployment.describe()),
            provenance: provenance(&primaries[0]),
            refusals,
            verdict: found.advice.verdict,
            reason: found.advice.reason.clone(),
            commands: commands(&found.advice, &deployment.arguments, options),
            headlines: headlines(primaries, &found, curve.as_ref()),
            remarks,
            risks: tables::risks(&found.risks),
            tables,
            config_lines: config_lines.collect(),
            module_adds: found.what_the_module_adds(primaries),
            curve: curve
                .filter(|curve| curve.points[0].is_warm)
                .map(|curve| (tables::curve(&curve), curve)),
            offer: found.offer,
            problems: found.check.problems,
        }
    }
}

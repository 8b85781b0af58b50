//! A report's content, as text that is still to be laid out.

use approx_evict::syntax::quoted;

use super::Options;
use super::curve::Curve;
use super::gather::{Family, Gathered};
use super::headlines::{Headline, headlines};
use super::risks::Risks;
use super::tables::{self, Table};
use super::verdict::{Advice, Verdict};
use crate::commands::check::{Problem, applying};
use crate::connection::deployment::Deployment;
use crate::connection::node::Node;

/// The curve is seldom further than this from the real miss ratio.
const CURVE_ERROR: f64 = 0.1;
/// `time` is proposed where families with this share of the misses differ this much in refill time.
const NOTABLE_MISSES: f64 = 0.02;
const NOTABLE_REFILL_RATIO: f64 = 5.0;

pub struct Document {
    pub subject: String,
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
    let misses: f64 = families.iter().map(|family| family.misses).sum();
    let notable =
        families.iter().filter(|own| own.refill_us > 0.0 && own.misses >= misses * NOTABLE_MISSES);
    let (least, most) = notable.fold((f64::MAX, 0.0f64), |(least, most), family| {
        (least.min(family.refill_us), most.max(family.refill_us))
    });
    most >= least * NOTABLE_REFILL_RATIO
}

fn remarks(
    deployment: &Deployment,
    found: &Gathered,
    curve: Option<&Curve>,
    advice: &Advice,
) -> Vec<String> {
    let (first, arguments) = (&deployment.nodes[0], &deployment.arguments);
    let warnings = advice.plan.iter().flat_map(|plan| &plan.warnings);
    let mut remarks: Vec<_> = warnings.map(|warning| format!("Warning: {warning}")).collect();
    if curve.is_none() && advice.verdict != Verdict::NeedsMoreTraffic {
        let command = applying(arguments, &["approx.advisor", "yes"]);
        remarks.push(format!(
            "The advisor is off, so there is no curve and there are no families. Run: {command}"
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

impl Document {
    pub fn new(
        deployment: &Deployment,
        (found, advice, risks): (&Gathered, &Advice, &Risks<'_>),
        problems: Vec<Problem>,
        options: &Options,
    ) -> Self {
        let primaries = &deployment.nodes[..deployment.nodes.partition_point(Node::is_primary)];
        let (curve, arguments) = (Curve::merged(&found.curves), &deployment.arguments);
        let settings = advice.plan.as_ref().map_or(&[][..], |plan| &plan.settings);
        let enable =
            format!("approx-evict enable {arguments}{} --apply", options.choices.arguments());
        let mut commands = Vec::from_iter((!settings.is_empty()).then_some(enable));
        if let Some(enough) =
            advice.forecast.as_ref().and_then(|forecast| forecast.enough_maxmemory)
        {
            let kb = enough as u64 >> 10;
            let amount =
                if kb.is_multiple_of(1024) { format!("{}mb", kb >> 10) } else { format!("{kb}kb") };
            let command = applying(arguments, &["maxmemory", &amount]);
            commands.push(format!("{command}    # to save memory instead of misses"));
        }
        let lines = settings.iter().flat_map(|own| {
            [format!("# {}", own.why), format!("{} {}", own.name, quoted(own.value.as_bytes()))]
        });
        let advised = [
            tables::families(&found.families),
            tables::largest_keys(&found.largest_keys, options.show_keys),
        ];
        let advised = advised.into_iter().filter(|_| curve.is_some());
        Self {
            subject: format!("{}, {}", primaries[0].address, deployment.describe()),
            verdict: advice.verdict,
            reason: advice.reason.clone(),
            commands,
            problems,
            headlines: headlines(primaries, curve.as_ref(), advice.forecast.as_ref()),
            remarks: remarks(deployment, found, curve.as_ref(), advice),
            risks: tables::risks(risks),
            tables: advised
                .chain([tables::budgets(&found.budgets)])
                .chain(tables::prefixes(&found.budgets, options.show_keys))
                .collect(),
            config_lines: lines.collect(),
            module_adds: Vec::new(),
            curve: curve
                .filter(|curve| curve.points[0].is_warm)
                .map(|curve| (tables::curve(&curve), curve)),
        }
    }
}
